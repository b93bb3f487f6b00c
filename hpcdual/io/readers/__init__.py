"""One reader for each format that is not plain text. All of them give a `Table`."""
