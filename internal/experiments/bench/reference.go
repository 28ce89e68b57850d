package bench

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"

	"tailor/internal/textfile"
)

// referenceFile, in a folder of workloads, holds others' results. It is optional.
const referenceFile = "reference.tsv"

// A reference is a table of numbers with a row for each workload. A column named
// "capacity" gives its slots, one that ends in "_worst" a worst single add, and any other
// the writes per add.
type reference struct {
	columns []string
	values  map[string]map[string]float64 // by workload and column
}

func readReference(dir string) (reference, error) {
	if dir == "" {
		return reference{}, nil
	}
	path := filepath.Join(dir, referenceFile)
	data, err := textfile.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return reference{}, nil
	} else if err != nil {
		return reference{}, err
	}
	lines := strings.Split(string(data), "\n")
	r := reference{strings.Split(lines[0], "\t")[1:], map[string]map[string]float64{}}
	for i, line := range lines[1:] {
		if strings.TrimSpace(line) == "" {
			continue
		}
		if err := r.addRow(strings.Split(line, "\t")); err != nil {
			return r, &textfile.Error{File: path, Line: i + 2, Err: err}
		}
	}
	return r, nil
}

func (r reference) addRow(cells []string) error {
	if len(cells) != len(r.columns)+1 {
		return fmt.Errorf("%d cells under %d headings; separate them with tabs", len(cells), len(r.columns)+1)
	}
	row := map[string]float64{}
	for i, column := range r.columns {
		v, err := strconv.ParseFloat(strings.TrimSpace(cells[i+1]), 64)
		if err != nil {
			return fmt.Errorf("%s is %q; give a number", column, cells[i+1])
		}
		row[column] = v
	}
	r.values[cells[0]] = row
	return nil
}

// results lists the columns of worst adds, or else those of writes per add.
func (r reference) results(worst bool) (columns []string) {
	for _, c := range r.columns {
		if c != "capacity" && strings.HasSuffix(c, "_worst") == worst {
			columns = append(columns, c)
		}
	}
	return columns
}

func (r reference) headings(worst bool) (headings []string) {
	for _, c := range r.results(worst) {
		headings = append(headings, "ref "+strings.Map(inert, strings.TrimSuffix(c, "_worst")))
	}
	return headings
}

func (r reference) cells(workload string, worst bool) (cells []Cell) {
	for _, c := range r.results(worst) {
		switch v, ok := r.values[workload][c]; {
		case !ok:
			cells = append(cells, Cell{})
		case worst:
			cells = append(cells, number("%.0f", v))
		default:
			cells = append(cells, number("%.3f", v))
		}
	}
	return cells
}
