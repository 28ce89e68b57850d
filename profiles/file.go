package profiles

import (
	"fmt"
	"os"

	"go.yaml.in/yaml/v3"
)

// Load returns the built-in profile of that name, or else reads the file.
func Load(nameOrFile string) (*Profile, error) {
	if nameOrFile == "" || nameOrFile == "default" {
		return Default(), nil
	}
	data, err := os.ReadFile(nameOrFile)
	if err != nil {
		return nil, err
	}
	p := &Profile{Cost: Cost{Overwrite: -1, DeleteMove: -1}}
	if err := yaml.Unmarshal(data, p); err != nil {
		return nil, fmt.Errorf("%s: %w", nameOrFile, err)
	}
	if p.Cost.Overwrite < 0 {
		p.Cost.Overwrite = p.Cost.Add
	}
	if p.Cost.DeleteMove < 0 {
		p.Cost.DeleteMove = p.Cost.Move
	}
	if p.Displacement.Kind == "" {
		p.Displacement.Kind = map[Order]Kind{Ascending: Higher, Descending: Lower, Any: Both, "": Lower}[p.Order.Add]
	}
	if p.Order.Delete == "" {
		_, p.Order.Delete = p.Displacement.orders()
	}
	return p, nil
}
