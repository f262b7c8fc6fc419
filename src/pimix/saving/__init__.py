"""The file format and its readers, apart from the classes that it fills."""
