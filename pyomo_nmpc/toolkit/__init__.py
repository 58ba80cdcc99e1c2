"""The inner interface: all that `mhe` may use of the library besides its public names.

It is for contributors. Unlike the public names, it may change from release to release.
"""
