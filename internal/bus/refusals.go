package bus

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// The latest refusals of all processes are one key beside the roster.
const (
	refusalsKey     = "refusals"
	refusalsVersion = 1

	// MaxRefusals is how many are kept, and RefusalLife for how long.
	MaxRefusals = 64
	RefusalLife = 5 * time.Minute
)

// A Refusal is a peer that dialled in and was turned away.
type Refusal struct {
	Host  string    `json:"host"`
	Cause string    `json:"cause"`
	Owner string    `json:"owner"` // the process that it dialled
	Time  time.Time `json:"time"`
}

// Status shows the refusal among the switches. A host is never a valid name of one.
func (r Refusal) Status() Status {
	return Status{Name: r.Host, Owner: r.Owner, Connection: Refused, LastError: r.Cause, LastErrorAt: r.Time}
}

type storedRefusals struct {
	Version  int       `json:"version"`
	Refusals []Refusal `json:"refusals"`
}

// LatestRefusals returns the recent refusals, the newest first and without repeats.
func LatestRefusals(all []Refusal) (latest []Refusal) {
	slices.SortStableFunc(all, func(a, b Refusal) int { return b.Time.Compare(a.Time) })
	for _, r := range all {
		repeats := slices.ContainsFunc(latest, func(newer Refusal) bool { return newer.Host == r.Host && newer.Cause == r.Cause })
		if !repeats && time.Since(r.Time) < RefusalLife && len(latest) < MaxRefusals {
			r.Cause = clip(r.Cause)
			latest = append(latest, r)
		}
	}
	return latest
}

// AddRefusals stores refusals beside those of other processes. It fails if another does so at the same time.
func (s *Store) AddRefusals(ctx context.Context, refusals []Refusal) error {
	stored, revision, err := readRefusals(ctx, s.owners)
	if err != nil {
		return err
	}
	data, _ := json.Marshal(storedRefusals{refusalsVersion, LatestRefusals(append(stored, refusals...))}) // strings always encode
	_, err = s.owners.Update(ctx, refusalsKey, data, revision)
	return err
}

// Refusals returns the recent refusals of all processes.
func (c *Conn) Refusals(ctx context.Context) ([]Refusal, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout/2)
	defer cancel()
	bucket, err := c.js.KeyValue(ctx, ownerBucket)
	if errors.Is(err, jetstream.ErrBucketNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	refusals, _, err := readRefusals(ctx, bucket)
	return LatestRefusals(refusals), err
}

func readRefusals(ctx context.Context, bucket jetstream.KeyValue) (refusals []Refusal, revision uint64, err error) {
	entry, err := bucket.Get(ctx, refusalsKey)
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		return nil, 0, nil
	}
	if err != nil {
		return nil, 0, err
	}
	var stored storedRefusals
	err = json.Unmarshal(entry.Value(), &stored)
	return stored.Refusals, entry.Revision(), err
}
