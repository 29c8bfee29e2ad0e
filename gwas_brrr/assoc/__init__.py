"""The scan behind the ``assoc`` command: it takes regions from a source to the tests."""
