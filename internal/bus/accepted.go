package bus

import (
	"context"
	"encoding/json"
	"fmt"
)

// The bus keeps a switch's table under its name. A switch that dials in can be given
// another name, so a key beside the roster says which one it had last.

const lastNameVersion = 1

type lastName struct {
	Version int    `json:"version"`
	Name    string `json:"name"`
}

// DefaultName returns the name of an accepted switch that the configuration does not name.
func DefaultName(datapathID uint64) string { return fmt.Sprintf("%016x", datapathID) }

func lastNameKey(datapathID uint64) string { return "name." + DefaultName(datapathID) }

// LastName returns the name under which a switch was last accepted, or else its default name.
func (s *Store) LastName(ctx context.Context, datapathID uint64) (string, error) {
	stored, err := s.get(ctx, ownerBucket, lastNameKey(datapathID))
	if err != nil {
		return "", fmt.Errorf("read its last name: %w", err)
	}
	if stored.data == nil {
		return DefaultName(datapathID), nil
	}
	return decodeLastName(stored.data)
}

func decodeLastName(data []byte) (string, error) {
	var last lastName
	if err := json.Unmarshal(data, &last); err != nil {
		return "", fmt.Errorf("read its last name: %w", err)
	}
	if last.Version != lastNameVersion {
		return "", fmt.Errorf("its last name is stored in version %d, and this tailor reads %d: upgrade it", last.Version, lastNameVersion)
	}
	return last.Name, nil
}

// SetLastName stores what [Store.LastName] returns.
func (s *Store) SetLastName(ctx context.Context, datapathID uint64, name string) error {
	data, _ := json.Marshal(lastName{lastNameVersion, name}) // strings and numbers always encode
	if _, err := s.owners.Put(ctx, lastNameKey(datapathID), data); err != nil {
		return fmt.Errorf("store its name: %w", err)
	}
	return nil
}
