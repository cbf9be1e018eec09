"""The process that startup.py times. It prints the seconds of each stage, and so imports nothing beforehand."""

import sys
import time


def main(mode: str, device: str) -> None:
    marks = [time.perf_counter()]
    import torch

    marks.append(time.perf_counter())
    import torch_rpd as rpd

    marks.append(time.perf_counter())
    torch.manual_seed(0)
    layer = rpd.layers.ProjectionLayer(**({} if mode == "implicit" else {"epochs": 50}))
    for dtype in (torch.float32, torch.float64):
        shapes = (4, 10), (4, 10, 10), (4, 10)
        c, G, h = (torch.randn(shape, dtype=dtype, device=device, requires_grad=True) for shape in shapes)
        torch.autograd.grad(layer(c, G, h.abs()).sum(), (c, G, h))[0].cpu()
        marks.append(time.perf_counter())
    X = torch.randn(200, 50, dtype=torch.float64, device=device)
    rows = (X * (X.abs() > 1.5)).to_sparse()
    problem = rpd.Problem(rows, rpd.functions.Hinge(X.sum(1).sign()), rpd.functions.SquaredL2())
    (rpd.solve if mode == "implicit" else rpd.RPDLayer())(problem).x.cpu()
    marks.append(time.perf_counter())
    print(*[later - earlier for earlier, later in zip(marks, marks[1:])])


if __name__ == "__main__":
    main(*sys.argv[1:])
