"""How results are shown: tables in every format, and the overview of a study."""
