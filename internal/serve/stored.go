package serve

import (
	"context"
	"errors"
	"fmt"
	"time"

	"tailor/internal/bus"
	"tailor/internal/recovery"
)

// This file answers for a switch that no process serves, from what the bus keeps.

// ErrRenumbered means that only the bus knows the priorities that the controller gave a switch's rules.
var ErrRenumbered = errors.New("it is still renumbered")

// Dump returns a switch's wanted table: its owner's, or if none comes in the time of a takeover, the stored one.
func Dump(ctx context.Context, conn *bus.Conn, name string) (bus.Dump, error) {
	dump, err := conn.Dump(ctx, name)
	if !errors.Is(err, bus.ErrUnserved) {
		return dump, err
	}
	stored, err := storedTable(ctx, conn, name)
	if err != nil {
		return bus.Dump{}, fmt.Errorf("switch %s is not served, and its stored table cannot be read: %w", name, err)
	}
	return dumpOf(stored), nil
}

// storedTable returns the table after the last message that has a result.
func storedTable(ctx context.Context, conn *bus.Conn, name string) (*recovery.Checkpoint, error) {
	store, err := conn.StoreOf(ctx, name)
	if err != nil {
		return nil, err
	}
	log, err := store.OpenLog(ctx, name, 0)
	if err != nil {
		return nil, err
	}
	ledger, _, err := (&worker{log: log}).readLedger(ctx, true)
	if err != nil {
		return nil, err
	}
	ledger.Expire(time.Now())
	return ledger.Checkpoint(log.Committed), nil
}

// lastCheckpoint returns an empty checkpoint for a switch that has none.
func lastCheckpoint(ctx context.Context, store *bus.Store, name string) (*recovery.Checkpoint, error) {
	data, err := store.Checkpoint(ctx, name)
	if err != nil || data == nil {
		return new(recovery.Checkpoint), err
	}
	return recovery.Decode(data)
}

// Forget is [bus.Conn.Forget], but fails with ErrRenumbered where the controller's priorities would be lost.
func Forget(ctx context.Context, conn *bus.Conn, name string) (unapplied uint64, err error) {
	store, err := conn.StoreOf(ctx, name)
	if err != nil {
		return 0, err
	}
	saved, err := lastCheckpoint(ctx, store, name)
	if err != nil {
		return 0, fmt.Errorf("switch %s: cannot tell whether it is renumbered, so --force is needed: %w", name, err)
	}
	if saved.Renumbered {
		return 0, fmt.Errorf("switch %s: %w", name, ErrRenumbered)
	}
	return conn.Forget(ctx, name)
}
