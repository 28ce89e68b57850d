package profiles

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"tailor/internal/textfile"
)

// Load returns the built-in profile of that name, or else reads the file at
// that path as [Parse] does. The empty name stands for the default profile.
// Each call returns a profile of the caller's own.
func Load(nameOrFile string) (*Profile, error) {
	if name := cmp.Or(nameOrFile, "default"); slices.Contains(Names(), name) {
		return builtin(name), nil
	}
	data, err := textfile.ReadFile(nameOrFile)
	if errors.Is(err, fs.ErrNotExist) {
		if filepath.Ext(nameOrFile) != "" {
			return nil, fmt.Errorf("profile: %w", err)
		}
		return nil, fmt.Errorf("%q is neither a built-in profile nor a file; %s", nameOrFile, textfile.Suggest(nameOrFile, Names()))
	}
	if err != nil {
		return nil, err
	}
	return Parse(nameOrFile, data)
}

// Parse decodes a profile from YAML or JSON, and fills in the keys that it
// leaves out. File is not opened: it names the input in errors, beside the line
// and the cause, and it names a profile that has no name.
func Parse(file string, data []byte) (*Profile, error) {
	p := new(Profile)
	doc, err := textfile.DecodeYAML(file, data, p, "profile", Version)
	if err != nil {
		return nil, err
	}
	if !doc.Has("version") {
		return nil, doc.Errorf(nil, `the profile has no version; begin it with "version: %d"`, Version)
	}
	f := p.check()
	for _, table := range slices.Sorted(maps.Keys(p.Tables)) {
		f = cmp.Or(f, p.checkTable(table))
	}
	if f != nil {
		return nil, doc.Errorf(strings.Split(f.key, "."), "%s %s", f.key, f.cause)
	}
	p.Name = cmp.Or(p.Name, strings.TrimSuffix(filepath.Base(file), filepath.Ext(file)))
	p.fill(func(key string) bool { return doc.Has("cost_ms", key) })
	return p, nil
}

// fill gives the keys that the file leaves out. A table is filled in as a file
// would be in which the table's keys stood in place of the profile's.
func (p *Profile) fill(hasCost func(key string) bool) {
	written := *p
	p.Tables = nil
	p.fillCosts(hasCost)
	p.fillOrders()
	for table, t := range written.Tables {
		own := written.ForTable(table)
		_ = own.check() // finds no fault, but puts the words in lower case
		own.fillCosts(func(key string) bool { return hasCost(key) || t.gives("cost_ms."+key) })
		own.fillOrders()
		p.setTable(table, t, own)
	}
}

// fillCosts gives the costs that the file leaves out, where they are not zero.
func (p *Profile) fillCosts(hasCost func(key string) bool) {
	fill := func(key string, cost *float64, with float64) {
		if !hasCost(key) {
			*cost = with
		}
	}
	c := &p.Cost
	fill("add", &c.Add, Default().Cost.Add)
	fill("modify", &c.Modify, c.Add)
	fill("overwrite", &c.Overwrite, c.Add)
	fill("wildcard_delete", &c.WildcardDelete, c.Delete)
	if !p.Driver.LeavesHoles() {
		fill("delete_move", &c.DeleteMove, c.Move)
	}
}

// fillOrders derives the displacement from the order of adds, or the reverse.
func (p *Profile) fillOrders() {
	d := &p.Displacement
	if d.Kind == "" {
		d.Kind = p.impliedKind()
	}
	add, del := d.Orders()
	if p.Cost.Move == 0 {
		add = Any
	}
	if p.deleteMove() == 0 {
		del = Any
	}
	p.Order = Orders{cmp.Or(p.Order.Add, add), cmp.Or(p.Order.Modify, Any), cmp.Or(p.Order.Delete, del)}
}

func (p *Profile) impliedKind() Kind {
	switch {
	case p.Order.Add == Ascending:
		return Higher
	case p.Order.Add == Descending:
		return Lower
	case p.Cost.Move == 0 && p.Cost.DeleteMove == 0:
		return None
	case p.Order.Add == Any:
		return Both
	}
	return Lower
}

// WriteYAML writes the profile in the form that [Parse] reads.
func (p *Profile) WriteYAML(w io.Writer) error {
	var text bytes.Buffer
	enc := yaml.NewEncoder(&text)
	enc.SetIndent(2)
	if err := errors.Join(enc.Encode(p), enc.Close()); err != nil {
		return err
	}
	_, err := text.WriteTo(w)
	return err
}
