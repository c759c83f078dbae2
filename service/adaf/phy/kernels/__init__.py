"""Compiled inner loops. They release the GIL; their plain twins are in the tests."""
