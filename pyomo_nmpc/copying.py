"""Copies and pickles of the objects that hold a System."""


class Copyable:
    __slots__ = ()
