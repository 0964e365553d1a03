"""The one reader of users' tables: text as people and spreadsheets save it, ECSV and FITS."""
