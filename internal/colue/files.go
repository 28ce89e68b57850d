package colue

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"tailor/flow"
	"tailor/internal/openflow/objects"
	"tailor/internal/textfile"
	"tailor/internal/trace"
)

// A Source is the mods of a file, in any format that a trace may have.
type Source struct {
	Mods     []flow.Mod
	Warnings []string
	name     string
	lines    []int
	table    flow.Table // what the first applied of Mods leave
	applied  int
}

// ReadSource reads the file at path, or standard input if path is "-".
func ReadSource(path string) (*Source, error) {
	r, err := trace.Open(path)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	s := &Source{name: r.Name()}
	var target string
	for {
		var e trace.Event
		switch err := r.Next(&e); {
		case errors.Is(err, io.EOF):
			s.Warnings = r.Warnings()
			return s, nil
		case err != nil:
			return nil, err
		case e.Kind != trace.Mod:
			if e.Raw != nil && e.Kind == trace.Message && e.Switch == target {
				s.dropOrphans(&e)
			}
		case len(s.Mods) > 0 && e.Switch != target:
			return nil, &textfile.Error{File: s.name, Line: e.Line, Err: fmt.Errorf("the file has mods for both %q and %q; a policy is one table", target, e.Switch)}
		default:
			target, s.Mods, s.lines = e.Switch, append(s.Mods, e.Mod), append(s.lines, e.Line)
		}
	}
}

// dropOrphans deletes the file's rules that use a group or meter that e deletes.
func (s *Source) dropOrphans(e *trace.Event) {
	for ; s.applied < len(s.Mods); s.applied++ {
		mod := s.Mods[s.applied]
		_ = s.table.Apply(&mod) // a refusal is reported when the mods are placed
	}
	for _, r := range objects.Orphans(&s.table, e.Raw) {
		s.Mods, s.lines = append(s.Mods, flow.Mod{Command: flow.DeleteStrict, Rule: *r}), append(s.lines, e.Line)
	}
}

// Locate gives a [*ModError] about s.Mods its file and line. It returns any
// other error as it is.
func (s *Source) Locate(err error) error {
	if bad, ok := errors.AsType[*ModError](err); ok && bad.Index < len(s.lines) {
		return &textfile.Error{File: s.name, Line: s.lines[bad.Index], Err: bad.Err}
	}
	return err
}

// TableFile returns where [Placement.WriteTables] puts the pipeline of a switch.
func TableFile(dir, name string) string { return filepath.Join(dir, name+".flows") }

// WriteTables writes the pipeline of each switch to dir/NAME.flows.
func (p *Placement) WriteTables(dir string) error {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	tables := p.Tables()
	for _, n := range p.nodes {
		text := fmt.Appendf(nil, "# ovs-ofctl -O OpenFlow13 add-flows %s %[1]s.flows\n", n.Name)
		text = fmt.Appendf(text, "# Needs other_config:vlan-limit=2. Table %d holds %d rules of the policy.\n", policyTable, n.load())
		for _, peer := range slices.Sorted(maps.Keys(n.Ports)) {
			text = fmt.Appendf(text, "# Port %d leads to %s.\n", n.Ports[peer], peer)
		}
		for _, r := range tables[n.Name].Sorted() {
			text, _ = r.AppendText(text)
			text = append(text, '\n')
		}
		if err := os.WriteFile(TableFile(dir, n.Name), text, 0o666); err != nil {
			return err
		}
	}
	return nil
}
