package textfile

import (
	"fmt"
	"slices"
	"strings"
)

// Suggest returns the remedy for a word that is not among the known ones: the
// nearest of them if it looks like a misspelling, or else the whole list.
func Suggest(word string, known []string) string {
	known = slices.Sorted(slices.Values(known))
	best, least := "", min(len(word)/3, 3)+2
	for _, k := range known {
		if len(word) >= len(k)+least {
			continue // too long to be near, however long it is
		}
		if d := editDistance(strings.ToLower(word), strings.ToLower(k)); d < least {
			best, least = k, d
		}
	}
	if best == "" {
		return "use one of " + strings.Join(known, ", ")
	}
	return fmt.Sprintf("did you mean %q?", best)
}

// editDistance is Levenshtein's distance, computed one row at a time.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
