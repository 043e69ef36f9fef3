"""What dgp raises and warns of."""


class Error(Exception):
    """Any failure of dgp's. Its message names the cause and, where there is one, the remedy."""


class InputError(Error, ValueError):
    """Bad usage or bad data: the same request would fail again."""


class SqlSyntaxError(InputError):
    """The text is not valid SQL."""


class NotFoundError(Error, LookupError):
    """A file, table or model does not exist."""


class DeniedError(Error):
    """A store refused access."""


class AssertionFailedError(Error):
    """An `ASSERT` did not hold."""


class ExecutionError(Error, RuntimeError):
    """The work itself failed, or dgp met a bug of its own."""


class DgpWarning(UserWarning):
    """The result may not be what was meant: rows were left out, say, or differ from the training rows."""
