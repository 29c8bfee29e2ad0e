"""What the package logged."""


def warnings_in(caplog):
    return "\n".join(one.getMessage() for one in caplog.records if one.levelname == "WARNING")
