"""The files of particular instruments and archives; docs/formats.md says which are verified."""
