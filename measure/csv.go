package measure

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"tailor/internal/textfile"
	"tailor/profiles"
)

// Limits on recorded timings, which bound the memory and time of a fit.
const (
	maxBurst      = 100_000   // rules in one burst
	maxTotalRules = 1_000_000 // rules in all the bursts of a file
	maxRows       = 10_000
	maxBurstTime  = 1e9 // ms
)

// A recording is the timings of one switch.
type recording struct {
	name    string
	samples []sample
}

// csvColumns are the columns that must be there. A "switch" column may be.
var csvColumns = []string{"order", "rules", "total_ms"}

var csvOrders = map[string]profiles.Order{
	"same": same, "equal": same, "ascending": profiles.Ascending, "descending": profiles.Descending,
}

// A csvReader reads the rows under a header.
type csvReader struct {
	*csv.Reader
	skipped     int // lines above the header
	column      map[string]int
	width       int
	rows, total int // bursts and their rules, so far
}

// readCSV returns the switches' recordings in the order of their first rows.
// Rows that name no switch go to one called unnamed.
func readCSV(file string, text []byte, unnamed string) ([]recording, error) {
	r, err := findHeader(text)
	if err != nil {
		return nil, &textfile.Error{File: file, Line: 1, Err: err}
	}
	var recordings []recording
	for {
		row, err := r.Read()
		if errors.Is(err, io.EOF) {
			break
		}
		if bad, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, &textfile.Error{File: file, Line: r.skipped + bad.StartLine, Err: bad.Err}
		}
		if strings.TrimSpace(strings.Join(row, "")) == "" {
			continue
		}
		name, s, err := r.parse(row, unnamed)
		if err != nil {
			line, _ := r.FieldPos(0)
			return nil, &textfile.Error{File: file, Line: r.skipped + line, Err: err}
		}
		i := slices.IndexFunc(recordings, func(rec recording) bool { return rec.name == name })
		if i < 0 {
			i, recordings = len(recordings), append(recordings, recording{name: name})
		}
		recordings[i].samples = append(recordings[i].samples, s)
	}
	if len(recordings) == 0 {
		return nil, &textfile.Error{File: file, Err: errors.New("there are no timings under the header")}
	}
	return recordings, nil
}

// findHeader skips any title above the header, and takes the separator from it.
func findHeader(text []byte) (*csvReader, error) {
	const mostTitleLines = 20
	missing := csvColumns
	for skipped := range mostTitleLines {
		for _, separator := range ",;\t|" {
			r := &csvReader{Reader: csv.NewReader(bytes.NewReader(text)), skipped: skipped, column: map[string]int{}}
			r.Comma, r.Comment, r.FieldsPerRecord, r.TrimLeadingSpace = separator, '#', -1, separator != '\t'
			header, _ := r.Read() // a title need not be valid CSV
			for i, name := range header {
				name = strings.NewReplacer(" ", "_", "-", "_").Replace(strings.ToLower(strings.TrimSpace(name)))
				if _, twice := r.column[name]; twice && (name == "switch" || slices.Contains(csvColumns, name)) {
					return nil, fmt.Errorf("the header has two columns called %q; remove one", name)
				}
				r.column[name], r.width = i, i+1
			}
			absent := slices.DeleteFunc(slices.Clone(csvColumns), func(c string) bool { _, ok := r.column[c]; return ok })
			if len(absent) == 0 {
				return r, nil
			}
			if len(absent) < len(missing) {
				missing = absent
			}
		}
		_, text, _ = bytes.Cut(text, []byte("\n"))
	}
	return nil, fmt.Errorf(`no column is called %q; begin the file with the header "switch,order,rules,total_ms"`, missing[0])
}

func (r *csvReader) parse(row []string, unnamed string) (name string, s sample, err error) {
	if len(row) > r.width && strings.TrimSpace(strings.Join(row[r.width:], "")) != "" {
		return "", s, fmt.Errorf("the row has %d values and the header %d; write numbers without commas, as in 1234.5", len(row), r.width)
	}
	cell := func(column string) string {
		if i, ok := r.column[column]; ok && i < len(row) {
			return strings.TrimSpace(row[i])
		}
		return ""
	}
	name = cell("switch")
	if name == "" {
		if _, ok := r.column["switch"]; ok {
			return "", s, errors.New("the row names no switch; fill in the switch column")
		}
		name = unnamed
	}
	order, ok := csvOrders[strings.ToLower(cell("order"))]
	if !ok {
		return "", s, fmt.Errorf("order cannot be %.80q; %s", cell("order"), textfile.Suggest(cell("order"), slices.Collect(maps.Keys(csvOrders))))
	}
	rules, err := wholeNumber(cell("rules"))
	if err != nil || rules < 1 || rules > maxBurst {
		return "", s, fmt.Errorf("rules must be a whole number from 1 to %d, not %.80q", maxBurst, cell("rules"))
	}
	r.rows, r.total = r.rows+1, r.total+rules
	if r.rows > maxRows || r.total > maxTotalRules {
		return "", s, fmt.Errorf("a file may have %d bursts and %d rules in all; keep the median of repeated runs", maxRows, maxTotalRules)
	}
	ms, err := r.milliseconds(cell("total_ms"))
	return name, burstOfAdds(order, rules, ms), err
}

// groupedWhole matches a whole number in groups of three digits. A count has no
// decimals, so the mark between the groups can mean nothing else.
var groupedWhole = textfile.Pattern(`^[1-9]\d{0,2}(?:[ ,.'’_\x{2009}]\d{3})+$`)

func wholeNumber(cell string) (int, error) {
	isZeroDecimals := strings.HasSuffix(cell, ".000") // as in 50.000, which could be 50
	if groupedWhole().MatchString(cell) && !isZeroDecimals {
		cell = strings.Join(strings.FieldsFunc(cell, func(r rune) bool { return r < '0' || r > '9' }), "")
	}
	return strconv.Atoi(strings.TrimSuffix(cell, ".0"))
}

// grouped matches a number that may have thousands separators or decimals.
var grouped = textfile.Pattern(`^[1-9]\d{0,2}[.,]\d{3}$`)

// plainlyGrouped matches a number whose thousands separators cannot be decimal
// marks, as in 1,234.5, 1.234,5 and 1 234.
var plainlyGrouped = textfile.Pattern(`^[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+|(?: \d{3})+(?:[.,]\d+)?)$`)

// milliseconds accepts a decimal comma where it cannot be a thousands separator.
// Files with semicolons come from places where a point can be one too.
func (r *csvReader) milliseconds(cell string) (float64, error) {
	number := strings.TrimSpace(strings.TrimSuffix(cell, "ms"))
	if plainlyGrouped().MatchString(number) {
		number = strings.ReplaceAll(number, string(number[strings.IndexAny(number, ",. ")]), "")
	} else if grouped().MatchString(number) && (strings.Contains(number, ",") || r.Comma == ';') {
		return 0, fmt.Errorf("total_ms %q could hold thousands or decimals; remove the separator, or add a fourth decimal", cell)
	}
	ms, err := strconv.ParseFloat(strings.Replace(number, ",", ".", 1), 64)
	if err != nil || math.IsNaN(ms) || ms < 1/maxBurstTime || ms > maxBurstTime {
		return 0, fmt.Errorf("total_ms must be a positive number of milliseconds such as 1234.5, not %.80q", cell)
	}
	return ms, nil
}

// burstOfAdds is a burst that starts on an empty table.
func burstOfAdds(order profiles.Order, rules int, ms float64) sample {
	s := sample{series: series{op: add, order: order}, rules: rules, ms: ms, steps: make([]step, rules)}
	for i := range s.steps {
		switch at := &s.steps[i].at; order {
		case profiles.Ascending:
			at.Lower = i
		case profiles.Descending:
			at.Higher = i
		default:
			at.Equal = i
		}
	}
	return s
}
