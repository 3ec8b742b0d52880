# Reads as many characters of each number as its first argument says.
awk -v most="$1" '{ printf "y = %.9e\n", substr($1, 1, most) * 1e4 + substr($2, 1, most) }' deck.inp
