"""Read frames while a device still writes them: to a text file, another file or a folder."""
