"""PythonQt's view of Qt objects, laid over PySide6."""

import enum
import functools
import inspect
import threading
import types
import weakref

import shiboken6
import vtk
from PySide6 import QtCore

from . import api, log

_PLAIN = (type(None), bool, int, float, str)
_ACCEPTED = {"bool": (bool,), "int": (int,), "double": (int, float), "QString": (str,)}

timers = weakref.WeakSet()  # every QTimer that Python code has made


class Wrapper:
    """A C++ object as Python code in Slicer sees it."""

    __slots__ = ("_target",)
    _make = None

    def __init__(self, *arguments):
        target = type(self)._make(*map(unwrap, arguments))
        object.__setattr__(self, "_target", target)
        if isinstance(target, QtCore.QTimer):
            timers.add(target)

    def __getattr__(self, name):
        target, kind = self._live_target(), type(self).__name__
        if name in api.names(kind, "properties"):
            return wrap(target.property(name))
        if name in api.names(kind, "methods"):
            method = getattr(target, name)
            return lambda *arguments: wrap(method(*map(unwrap, arguments)))
        for signature in api.names(kind, "signals"):
            if signature.startswith(f"{name}("):
                return types.SimpleNamespace(
                    connect=functools.partial(self.connect, signature),
                    disconnect=functools.partial(self.disconnect, signature),
                )
        raise AttributeError(f"{kind} has no attribute named {name!r}")

    def __setattr__(self, name, value):
        target, kind = self._live_target(), type(self).__name__
        if name not in api.names(kind, "properties"):
            raise AttributeError(f"{name!r} is not a property of {kind}, so it cannot be set")
        meta = target.metaObject()
        declared = meta.property(meta.indexOfProperty(name))
        if not declared.isWritable():
            raise AttributeError(f"Property {name!r} of {kind} is not writable")
        if type(value) not in _ACCEPTED.get(declared.typeName(), (type(value),)):
            raise AttributeError(f"Property {name!r} of {kind} does not accept {value!r}")
        declared.write(target, unwrap(value))

    def connect(self, signature, slot):
        target = self._live_target()
        if signature not in api.names(type(self).__name__, "signals"):
            log.record(f"{type(self).__name__} has no signal {signature}")
            return False
        _Receiver(target, signature, slot)
        return True

    def disconnect(self, signature, slot=None):
        children = self._live_target().findChildren(
            _Receiver, options=QtCore.Qt.FindChildOption.FindDirectChildrenOnly
        )
        found = [r for r in children if r.signature == signature and slot in (None, r.slot)]
        for receiver in found:
            receiver.close()
        return bool(found)

    def __bool__(self):
        return shiboken6.isValid(self._target)

    def __eq__(self, other):
        return isinstance(other, Wrapper) and other._target is self._target

    def __hash__(self):
        return id(self._target)

    def _live_target(self):
        if threading.current_thread() is not threading.main_thread():
            raise RuntimeError(f"{type(self).__name__} was used outside the main thread")
        if not self:
            raise ValueError(f"Trying to use a destroyed {type(self).__name__} object")
        return self._target


class _Receiver(QtCore.QObject):
    """One connection. It belongs to the sender, and holds the slot strongly."""

    def __init__(self, sender, signature, slot):
        super().__init__(sender)
        self.signature, self.slot = signature, slot
        name, _, listed = signature.rstrip(")").partition("(")
        self._count = min(len(listed.split(",")) if listed else 0, _positional_count(slot))
        self._connection = getattr(sender, name).connect(self._receive)

    def _receive(self, *arguments):
        log.call_and_log(self.slot, *map(wrap, arguments[: self._count]))

    def close(self):
        QtCore.QObject.disconnect(self._connection)
        self.setParent(None)


def _positional_count(slot):
    """PythonQt cuts the arguments for plain functions and methods only."""
    function = slot.__func__ if inspect.ismethod(slot) else slot
    if not inspect.isfunction(function) or function.__code__.co_flags & inspect.CO_VARARGS:
        return float("inf")
    return function.__code__.co_argcount - inspect.ismethod(slot)


@functools.cache
def _wrapper_class(name):
    return type(name, (Wrapper,), {"__slots__": ()})


def expose(implementation, **class_attributes):
    """Return the class that Python code in Slicer calls to make an `implementation`."""
    exposed = _wrapper_class(implementation.__name__)
    exposed._make = implementation
    for name, value in class_attributes.items():
        setattr(exposed, name, value)
    return exposed


def wrap(value):
    if not isinstance(value, shiboken6.Shiboken.Object):
        return value
    name = next(kind.__name__ for kind in type(value).__mro__ if kind.__name__ in api.CLASSES)
    wrapper = object.__new__(_wrapper_class(name))
    object.__setattr__(wrapper, "_target", value)
    return wrapper


def unwrap(value):
    """Refuse what PythonQt may not convert, such as NumPy's scalars and paths."""
    if isinstance(value, Wrapper):
        return value._live_target()
    if isinstance(value, list | tuple):
        return [unwrap(item) for item in value]
    if type(value) in _PLAIN or isinstance(value, vtk.vtkObjectBase | enum.Enum):
        return value
    raise ValueError(f"PythonQt cannot pass {value!r} to C++")
