"""One detector for any grid: equalisation, tracking, decisions and their quality."""
