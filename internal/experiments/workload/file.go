package workload

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
	"tailor/internal/trace"
)

// capacityLine heads a trace, and is a comment to other readers.
const capacityLine = "# capacity %d\n"

// Write writes the workload as flow text. If table is nil, the preloaded rules go into
// the trace, as adds followed by a barrier.
func (w *Workload) Write(trace, table io.Writer) error {
	out := bufio.NewWriter(trace)
	fmt.Fprintf(out, capacityLine, w.Capacity)
	rules := out
	if table != nil {
		rules = bufio.NewWriter(table)
	}
	for _, r := range w.Table {
		fmt.Fprintln(rules, r)
	}
	if table == nil && len(w.Table) > 0 {
		fmt.Fprintln(out, "barrier")
	}
	for i := range w.Mods {
		fmt.Fprintln(out, &w.Mods[i])
	}
	if err := rules.Flush(); err != nil {
		return err
	}
	return out.Flush()
}

// ReadRules returns the rules that a file leaves in an empty switch, highest priority
// first, and the reader's warnings. The file may be ClassBench or any other trace.
func ReadRules(path string) (rules []*flow.Rule, warnings []string, err error) {
	var table flow.Table
	warnings, err = readMods(path, table.Apply)
	if err != nil {
		return nil, nil, err
	}
	rules = table.Sorted()
	sortByPriority(rules)
	return rules, warnings, nil
}

// Folder lists the workloads in dir by name. Workload NAME is a file NAME.trace, and
// perhaps NAME.table; either may end in .gz.
func Folder(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, e := range entries {
		name, ok := strings.CutSuffix(strings.TrimSuffix(e.Name(), ".gz"), ".trace")
		if ok && !e.IsDir() && (names == nil || names[len(names)-1] != name) {
			names = append(names, name)
		}
	}
	if names == nil {
		return nil, fmt.Errorf("%s has no file NAME.trace or NAME.trace.gz; tailor gen writes them", dir)
	}
	return names, nil
}

// Read reads one workload of a Folder, and returns the readers' warnings too. Barriers
// and other messages are left out.
func Read(dir, name string) (w *Workload, warnings []string, err error) {
	w = &Workload{}
	if path, ok := plainOrGzip(filepath.Join(dir, name+".table")); ok {
		if w.Table, warnings, err = ReadRules(path); err != nil {
			return nil, nil, err
		}
	}
	path, _ := plainOrGzip(filepath.Join(dir, name+".trace"))
	more, err := readMods(path, func(m *flow.Mod) error {
		w.Mods = append(w.Mods, *m)
		return nil
	})
	if err != nil {
		return nil, nil, err
	}
	w.Capacity, err = readCapacity(path)
	return w, append(warnings, more...), err
}

func plainOrGzip(path string) (found string, exists bool) {
	for _, p := range []string{path, path + ".gz"} {
		if _, err := os.Stat(p); err == nil {
			return p, true
		}
	}
	return path, false
}

func readMods(path string, use func(*flow.Mod) error) (warnings []string, err error) {
	r, err := trace.Open(path)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	for {
		var e trace.Event
		if err := r.Next(&e); errors.Is(err, io.EOF) {
			return r.Warnings(), nil
		} else if err != nil {
			return nil, err
		}
		if e.Kind != trace.Mod {
			continue
		}
		if err := use(&e.Mod); err != nil {
			return nil, &textfile.Error{File: path, Line: e.Line, Err: err}
		}
	}
}

// readCapacity returns the capacity on a trace's first line, or 0.
func readCapacity(path string) (int, error) {
	f, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	in, err := textfile.Decompress(bufio.NewReaderSize(f, textfile.BufferSize))
	if err != nil {
		return 0, err
	}
	var capacity int
	if _, err := fmt.Fscanf(textfile.Decode(in), capacityLine, &capacity); err != nil {
		capacity = 0 // the line is optional
	}
	return capacity, nil
}
