"""Where notes and warnings go. The command line prints them to stderr.

They never hold a patient's name, birth date or ID.
"""

import logging

notes = logging.getLogger("ctrecon")
