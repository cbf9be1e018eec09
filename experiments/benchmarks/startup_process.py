"""The process that startup.py times. It prints the seconds of each stage, and so imports nothing beforehand."""

import sys
import time

STAGES = "import torch", "import torch_rpd", "First layer call", "QP with equalities", "Cone", "Unrolled layer"
STAGES += "Threaded fit", "Sparse fit"


def main(device: str = "cpu") -> None:
    marks = [time.perf_counter()]
    import torch

    marks.append(time.perf_counter())
    import torch_rpd as rpd
    from torch_rpd import functions as fn

    marks.append(time.perf_counter())
    torch.manual_seed(0)
    torch.set_num_threads(2)
    c, G, h = (torch.randn(shape, device=device, requires_grad=True) for shape in ((4, 10), (4, 10, 10), (4, 10)))
    X, h = torch.randn(30_000, 80, dtype=torch.float64, device=device), h.detach().abs()
    labels, rows = X.sum(1).sign(), (X[:200] * (X[:200].abs() > 1.5)).to_sparse()
    calls = [
        lambda: rpd.layers.ProjectionLayer()(c, G, h),
        lambda: rpd.layers.QPLayer()(
            G @ G.mT + torch.eye(10, device=device), c, G[:, 2:], h[:, 2:], G[:, :2], 0 * h[:, :2]
        ),
        lambda: rpd.solve(rpd.Problem(G, fn.SecondOrderCone(group_size=5), fn.SquaredL2(center=c))).x,
        lambda: rpd.layers.ProjectionLayer(epochs=50)(c, G, h),
        lambda: rpd.solve(rpd.Problem(X, fn.Logistic(labels), fn.SquaredL2(100.0))).x,
        lambda: rpd.solve(rpd.Problem(rows, fn.Hinge(labels[:200]), fn.SquaredL2())).x,
    ]
    times = [later - earlier for earlier, later in zip(marks, marks[1:])]
    for call in calls:
        began, x = time.perf_counter(), call()
        (torch.autograd.grad(x.sum(), c)[0] if x.requires_grad else x).cpu()
        times.append(time.perf_counter() - began)
    print(*times)


if __name__ == "__main__":
    main(*sys.argv[1:])
