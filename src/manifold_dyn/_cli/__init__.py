"""The command line: arguments in, files and summaries out."""
