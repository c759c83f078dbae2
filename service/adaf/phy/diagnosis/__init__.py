"""Why a block does not fit its cell: `diagnosis`, and the slips that it looks for, one family a file."""
