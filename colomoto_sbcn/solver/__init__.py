"""From a problem to a checked controller: reduce, list, then solve or bound."""
