package report

import "slices"

// Table is rows of text. It scrolls sideways where it does not fit.
type Table struct {
	Title   string
	Columns []Column
	Rows    [][]string // cells beyond the last column are not shown
	Strong  []int      // indexes of the rows to stand out
}

// Column is a table's column.
type Column struct {
	Name string
	Kind Kind
}

// Kind says how a column is set.
type Kind string

// The kinds of column.
const (
	Text    Kind = ""
	Numeric Kind = "num"  // aligned right
	Mono    Kind = "mono" // flow text and the like, wrapped anywhere
)

func (t Table) view(*palette) (string, any) {
	type cell struct {
		Text string
		Kind Kind
	}
	type row struct {
		Cells  []cell
		Strong bool
	}
	rows := make([]row, len(t.Rows))
	for i, texts := range t.Rows {
		rows[i].Strong = slices.Contains(t.Strong, i)
		for j, text := range texts[:min(len(texts), len(t.Columns))] {
			rows[i].Cells = append(rows[i].Cells, cell{text, t.Columns[j].Kind})
		}
	}
	return "table", struct {
		Table
		Body []row
	}{t, rows}
}
