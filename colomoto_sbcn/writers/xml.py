"""What the writers of XML share."""

import re

_NOT_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def xml_safe(text: str) -> str:
    """`text` without the characters that XML cannot hold even when escaped."""
    return _NOT_XML.sub("\ufffd", text)
