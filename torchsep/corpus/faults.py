"""Tells a fault of the worker from a fault of the recording."""

from errno import EDQUOT, EEXIST, EFBIG, EILSEQ, EINVAL, ENAMETOOLONG, ENOSPC, ENOTDIR, ENOTEMPTY

from torchsep.corpus.hardware import is_out_of_memory
from torchsep.errors import InputError, MissingPackage

_ANYWHERE = (ENOSPC, EDQUOT, EFBIG, ENAMETOOLONG, EINVAL, EILSEQ, EEXIST, ENOTEMPTY, ENOTDIR)


def is_workers_fault(error: BaseException) -> bool:
    """What is wrong with a recording has an `InputError`. For most else, another worker is worth a try."""
    if isinstance(error, InputError):
        return isinstance(error, MissingPackage)
    return error.errno not in _ANYWHERE if isinstance(error, OSError) else not is_out_of_memory(error)
