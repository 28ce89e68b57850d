package bench

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Table is the result of an experiment.
type Table struct {
	Experiment string   `json:"experiment"`
	Title      string   `json:"title"`
	Method     string   `json:"method"`
	Columns    []string `json:"columns"`
	Rows       [][]Cell `json:"rows"`
	Notes      []string `json:"notes,omitempty"`
	// Failures lists the results that contradict what must hold.
	Failures []string `json:"failures,omitempty"`
}

func (t *Table) row(cells ...Cell) { t.Rows = append(t.Rows, cells) }

func (t *Table) fail(format string, args ...any) {
	t.Failures = append(t.Failures, fmt.Sprintf(format, args...))
}

// A Cell is a number, a text or empty.
type Cell struct {
	text    string
	number  float64
	numeric bool
}

// MarshalJSON gives a number unrounded, and an empty cell as null.
func (c Cell) MarshalJSON() ([]byte, error) {
	switch {
	case c.numeric:
		return json.Marshal(c.number)
	case c.text == "":
		return []byte("null"), nil
	}
	return json.Marshal(c.text)
}

func text(s string) Cell { return Cell{text: s} }

// number is empty for the quotient of nothing.
func number(format string, v float64) Cell {
	if math.IsNaN(v) || math.IsInf(v, 0) {
		return Cell{}
	}
	return Cell{fmt.Sprintf(format, v), v, true}
}

func count(n int) Cell          { return number("%.0f", float64(n)) }
func percent(part float64) Cell { return number("%.1f%%", 100*part) }
func ratio(a, b int) float64    { return float64(a) / float64(b) }

// Write prints the table as Markdown that also lines up in a terminal.
func (t *Table) Write(w io.Writer) error {
	lines := [][]string{t.Columns}
	numeric := make([]bool, len(t.Columns))
	for _, row := range t.Rows {
		line := make([]string, len(t.Columns))
		for i, c := range row {
			line[i], numeric[i] = strings.Map(inert, c.text), numeric[i] || c.numeric
		}
		lines = append(lines, line)
	}
	width := make([]int, len(t.Columns))
	for _, line := range lines {
		for i, s := range line {
			width[i] = max(width[i], utf8.RuneCountInString(s))
		}
	}
	var b strings.Builder
	fmt.Fprintf(&b, "### %s\n\n%s\n", t.Title, wrap(t.Method))
	for n, line := range lines {
		rule := ""
		for i, s := range line {
			pad, dashes := -width[i], strings.Repeat("-", width[i]+1)
			if numeric[i] {
				pad, rule = width[i], rule+"|"+dashes+":"
			} else {
				rule += "|-" + dashes
			}
			fmt.Fprintf(&b, "| %*s ", pad, s)
		}
		b.WriteString("|\n")
		if n == 0 {
			b.WriteString(rule + "|\n")
		}
	}
	for _, note := range t.Notes {
		b.WriteString("\n" + wrap(note))
	}
	for _, failure := range t.Failures {
		b.WriteString("\n" + wrap("FAILED: "+failure))
	}
	_, err := fmt.Fprintln(w, b.String())
	return err
}

// inert keeps a file's name from breaking a table or steering a terminal.
func inert(r rune) rune {
	if r == '|' || unicode.IsControl(r) {
		return '?'
	}
	return r
}

// wrap breaks a paragraph into lines.
func wrap(paragraph string) string {
	const width = 100
	var b strings.Builder
	column := 0
	for word := range strings.FieldsSeq(paragraph) {
		if column > 0 && column+1+len(word) > width {
			b.WriteByte('\n')
			column = 0
		} else if column > 0 {
			b.WriteByte(' ')
			column++
		}
		b.WriteString(strings.Map(inert, word))
		column += len(word)
	}
	return b.String() + "\n"
}
