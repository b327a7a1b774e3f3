"""What a kernel's pointer points to. Triton ignores these annotations; `ahead_of_time` compiles by them."""

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    Reals: TypeAlias = Any
    Scratch: TypeAlias = Any
    Doubles: TypeAlias = Any
    Ints: TypeAlias = Any
    Longs: TypeAlias = Any
    Bytes: TypeAlias = Any
else:
    # Scratch holds reals too. It alone is known to be aligned, so that one compiled kernel serves every view.
    Reals, Scratch, Doubles = (type(name, (), {}) for name in ("Reals", "Scratch", "Doubles"))
    Ints, Longs, Bytes = (type(name, (), {}) for name in ("Ints", "Longs", "Bytes"))
