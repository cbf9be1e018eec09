"""A check of the kernels' memory rules on every access of an interpreted run.

The interpreter runs whole tiles in order, so a race never changes its results. But the rules do not depend on threads:
two accesses to one address conflict unless both load, both are atomic, or a barrier of one program stands between them.
"""

from triton.runtime.interpreter import interpreter_builder as builder

from torch_rpd._kernels.cuda import runs


class RaceFinder:
    """`races` gathers (kernel, earlier access, later access)."""

    def __init__(self, monkeypatch):
        self.races, self.kernels, self.accesses = set(), set(), 0
        self._watch(monkeypatch, runs, "launch", self._begin)
        self._watch(monkeypatch, builder, "create_barrier", self.barrier)
        self._watch(monkeypatch, builder, "create_masked_load", lambda at, mask, *_: self._access("load", at, mask))
        self._watch(
            monkeypatch, builder, "create_masked_store", lambda at, _, mask, *__: self._access("store", at, mask)
        )
        self._watch(
            monkeypatch, builder, "create_atomic_rmw", lambda _, at, __, mask, *___: self._access("add", at, mask)
        )

    @staticmethod
    def _watch(monkeypatch, owner, name, observe):
        original = getattr(owner, name)

        def watched(*arguments, **options):
            observe(*arguments)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)

    def _begin(self, kernel, _, *arguments):
        self._kernel, self._history, self._barriers = kernel.__name__, {}, 0
        self.kernels.add(self._kernel)
        tensors = [part for value in arguments for part in (value if isinstance(value, tuple) else [value])]
        self._ranges = [(t.data_ptr(), t.data_ptr() + t.nbytes) for t in tensors if hasattr(t, "data_ptr")]

    def barrier(self):
        self._barriers += 1

    def _access(self, kind, pointers, mask):
        for address in pointers.data[mask.data.astype(bool)].tolist():
            self.accesses += 1
            # Before the interpreter follows the pointer.
            assert any(start <= address < end for start, end in self._ranges), f"{self._kernel}: {kind} out of bounds"
            history = self._history.setdefault(address, {})
            for (earlier, program), barriers in history.items():
                is_ordered = program == builder.grid_idx and barriers < self._barriers
                if not is_ordered and (earlier != kind or kind == "store"):
                    self.races.add((self._kernel, earlier, kind))
            history[kind, builder.grid_idx] = self._barriers
