"""Loops over flat arrays that run as plain Python on small inputs, and as machine code on large ones.

Numba compiles a loop once. Its machine code is kept on disk and later loaded by llvmlite alone, since
starting Numba would take longer than filtering a million rows. Both forms give the same bits. An install
that has neither, as the image, loads the shared libraries that `link` made of the loops.

A loop takes `int`, `float`, `Reals`, `Singles` and `Wholes`, returns nothing, and allocates nothing. It may
call this project's functions, and pass them tuples and NamedTuples. It must not divide by zero: Python would
raise, and machine code would not. If machine code cannot be had, the loop runs as Python.
"""

import ctypes
import hashlib
import inspect
import logging
import math
import os
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Protocol
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from codedtrack.common.native.fingerprint import Source, compilers, digest

log = logging.getLogger(__name__)

# Rounds of a typical loop that Python does in the time that loading its code takes, and compiling it.
_WORTH_LOADING, _WORTH_COMPILING = 5_000, 300_000
_LIBRARIES = Path(__file__).with_name("linked")
_SYMBOL = "codedtrack_loop"
_FIRST_FAILURE = threading.Lock()  # taken for good by the one that is told of


class Reals(Protocol):
    """A float64 array, flattened."""

    def __getitem__(self, at: int, /) -> float: ...

    def __setitem__(self, at: int, value: float, /) -> None: ...


class Singles(Protocol):
    """A float32 array, flattened."""

    def __getitem__(self, at: int, /) -> float: ...


class Wholes(Protocol):
    """An int64 array, flattened."""

    def __getitem__(self, at: int, /) -> int: ...

    def __setitem__(self, at: int, value: int, /) -> None: ...


Argument = int | float | NDArray[np.floating[Any]] | NDArray[np.int64]
_DTYPES: dict[type, type] = {Reals: np.float64, Singles: np.float32, Wholes: np.int64}
_C_TYPES: dict[type, Any] = {
    int: ctypes.c_int64,
    float: ctypes.c_double,
    Reals: ctypes.c_void_p,
    Singles: ctypes.c_void_p,
    Wholes: ctypes.c_void_p,
}


class Loop:
    alive: ClassVar["WeakSet[Loop]"] = WeakSet()

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._kinds = [each.annotation for each in inspect.signature(function).parameters.values()]
        self._machine: Callable[..., None] | None = None
        self._owner: object = None  # of the memory that the code is in
        self._has_failed = False
        self.alive.add(self)

    def __str__(self) -> str:
        return f"{self._function.__module__}.{self._function.__name__}"

    @property
    def library(self) -> Path:
        """It needs no compiler, so their versions are no part of its name."""
        return _LIBRARIES / f"{self._function.__name__}-{Source(self._function).fingerprint}.so"

    @property
    def _is_linked(self) -> bool:
        return _LIBRARIES.is_dir() and self.library.exists()

    @property
    def _name(self) -> str:
        return f"{self._function.__name__}-{digest(Source(self._function).fingerprint, compilers())}.code"

    @property
    def is_stored(self) -> bool:
        return self._is_linked or _stored(self._name) is not None

    def _adopt(self, owner: object, address: int | None) -> None:
        if not address:
            raise LookupError("the compiled function was not found")
        self._owner = owner
        self._machine = ctypes.CFUNCTYPE(None, *(_C_TYPES[kind] for kind in self._kinds))(address)

    @contextmanager
    def _or_python(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Numba, LLVM and the system each have their own types.
            self._has_failed = True
            log.debug("%s has no machine code", self._function.__name__, exc_info=True)
            _warn_once(error)

    def load(self) -> bool:
        """Switch to machine code that was compiled earlier. False if there is none."""
        if self._machine is None and not self._has_failed:
            with self._or_python():
                if self._is_linked:
                    library = ctypes.CDLL(str(self.library))
                    self._adopt(library, ctypes.cast(library[_SYMBOL], ctypes.c_void_p).value)
                elif (stored := _stored(self._name)) is not None:
                    self._adopt(*_load(stored))
        return self._machine is not None

    def prepare(self, rounds: int) -> None:
        """Switch to machine code if it repays its cost over this many rounds."""
        if rounds >= _WORTH_LOADING and not (self.load() or self._has_failed) and rounds >= _WORTH_COMPILING:
            with self._or_python():
                self._adopt(*self._compile(self._name))

    def __call__(self, *arguments: Argument) -> None:
        machine = self._machine  # Another thread may load it meanwhile.
        passed: list[object] = []
        for kind, argument in zip(self._kinds, arguments, strict=True):
            if not isinstance(argument, np.ndarray):
                passed.append(kind(argument))
            elif argument.dtype != _DTYPES[kind] or not argument.flags.c_contiguous:
                raise TypeError(f"{self._function.__name__} needs contiguous {kind.__name__}")
            else:
                passed.append(argument.ctypes.data if machine else argument.reshape(-1).data)
        (machine or self._function)(*passed)

    def _translate(self) -> tuple[Any, Any]:
        """Numba's function, and an LLVM module in which it is `_SYMBOL`."""
        import numba
        from llvmlite import binding

        _announce()
        for helper in Source(self._function).functions[1:]:
            if not getattr(helper, "is_jitable", False):
                numba.extending.register_jitable(error_model="numpy")(helper)
                helper.is_jitable = True  # type: ignore[attr-defined]
        whole, real = numba.types.int64, numba.types.float64
        types = {
            int: whole,
            float: real,
            Wholes: numba.types.CPointer(whole),
            Reals: numba.types.CPointer(real),
            Singles: numba.types.CPointer(numba.types.float32),
        }
        signature = numba.types.void(*(types[kind] for kind in self._kinds))
        compiled = numba.cfunc(signature, error_model="numpy")(self._function)
        module = binding.parse_assembly(compiled.inspect_llvm())
        module.get_function(compiled.native_name).name = _SYMBOL
        for function in module.functions:
            if not function.is_declaration and function.name != _SYMBOL:
                function.linkage = "internal"
        _optimise(module)
        return compiled, module

    def _compile(self, name: str) -> tuple[object, int]:
        compiled, module = self._translate()
        if not _lacking(module):
            _store(name, _target(jit=True).emit_object(module))
        return compiled, compiled.address

    def object_code(self) -> bytes:
        """For a linker to make `library` of."""
        _, module = self._translate()
        if lacking := _lacking(module):
            raise ValueError(f"{self} cannot run without Numba, since it needs {', '.join(lacking)}")
        return bytes(_target(reloc="pic", codemodel="small").emit_object(module))


@cache
def _announce() -> None:
    log.info("compiling for long logs, which takes a few seconds, once")


def _warn_once(error: Exception) -> None:
    if _FIRST_FAILURE.acquire(blocking=False):
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        log.warning("machine code cannot be used (%s), so the same work is done more slowly in Python", cause)


def _is_at_hand(symbol: str) -> bool:
    """Whether any Python process has it: LLVM's own, or a function of C's maths library."""
    is_maths = hasattr(math, symbol) and os.name == "posix" and hasattr(ctypes.CDLL(None), symbol)
    return symbol.startswith("llvm.") or is_maths


def _lacking(module: Any) -> list[str]:
    """What it needs of Numba's own library, as for raising an error. It cannot be loaded without that."""
    return [each.name for each in module.functions if each.is_declaration and not _is_at_hand(each.name)]


def _target(**options: object) -> Any:
    """For any processor of this family, so that machines can share a home folder."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(**options)


def _optimise(module: Any) -> None:
    from llvmlite import binding

    builder = binding.create_pass_builder(
        _target(jit=True), binding.create_pipeline_tuning_options(speed_level=2)
    )
    builder.getModulePassManager().run(module, builder)


def _load(code: bytes) -> tuple[object, int]:
    from llvmlite import binding

    binding.check_jit_execution()  # Where the system forbids it, LLVM would end the process.
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target(jit=True))
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, engine.get_function_address(_SYMBOL)


def _folders() -> list[Path]:
    """Where Python keeps its own compiled code or, if that is read-only, the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).with_name("__pycache__"), Path(home) / "codedtrack"]


def _stored(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            if content[:32] == hashlib.sha256(content[32:]).digest():
                return content[32:]
    return None


def _store(name: str, code: bytes) -> None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            draft = folder / f"{name}.{secrets.token_hex(4)}"
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(folder / name)
            return
    log.info("the compiled code cannot be kept: set XDG_CACHE_HOME to a folder that can be written")
