package frontend

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
)

// This file has the work that no event asks for.

const (
	// auditEvery is the least time between two comparisons of the records with the switch.
	auditEvery = 5 * time.Second
	// auditShare keeps audits of a slow switch to one part in so many of its time.
	auditShare = 20
	// PauseLength is how long no mod must have come before the switch is given work of tailor's own.
	// It is no whole second, so that this work does not meet each round of a controller that runs on a timer.
	PauseLength = 1500 * time.Millisecond
)

type upkeep struct {
	nextAudit time.Time
	pause     time.Time // when the next pause begins; zero if there is nothing to do in it
}

func (f *Front) nextUpkeep() (at time.Time, ok bool) {
	consider := func(t time.Time, applies bool) {
		if applies && (!ok || t.Before(at)) {
			at, ok = t, true
		}
	}
	consider(f.rules.NextExpiry())
	consider(f.upkeep.nextAudit, f.config.Audits)
	consider(f.upkeep.pause, f.mayTidy())
	return at, ok
}

func (f *Front) mayTidy() bool { return f.config.Renumber && !f.upkeep.pause.IsZero() }

// keepUp does the upkeep that is due. Only removals are worth a flush.
func (f *Front) keepUp(ctx context.Context, now time.Time, more bool) error {
	expiry, expires := f.rules.NextExpiry()
	t := reconcile.Txn{Kind: reconcile.Removal, Suspects: f.heard.takeRemoved(), Expires: expires && !now.Before(expiry)}
	if t.Expires || len(t.Suspects) > 0 {
		if err := f.maintain(ctx, t); err != nil {
			return err
		}
	}
	switch {
	case !f.Idle():
	case f.config.Audits && !now.Before(f.upkeep.nextAudit):
		return f.Audit(ctx)
	case !more && f.mayTidy() && !now.Before(f.upkeep.pause):
		return f.maintain(ctx, reconcile.Txn{Kind: reconcile.Tidy})
	}
	return nil
}

// maintain commits a transaction that no event has asked for, after those that wait.
func (f *Front) maintain(ctx context.Context, t reconcile.Txn) error {
	if err := f.flush(ctx); err != nil {
		return err
	}
	f.begin(nil).Tidied = t.Kind == reconcile.Tidy
	r, err := f.commit(ctx, t)
	if err != nil {
		return err
	}
	if t.Kind == reconcile.Tidy && r.Declined {
		f.upkeep.pause = time.Time{}
	}
	return f.report()
}

// Audit takes in what the switch has done by itself and not reported. It does nothing while events wait.
func (f *Front) Audit(ctx context.Context) error {
	if !f.Idle() {
		return nil
	}
	start := f.config.Now()
	f.begin(nil)
	changed, err := f.mayHaveChanged(ctx)
	if err == nil {
		_, err = f.commit(ctx, reconcile.Txn{Kind: reconcile.Audit, Unchanged: !changed})
	}
	for _, kind := range []ofp.Type{ofp.TypeGroupMod, ofp.TypeMeterMod} {
		// An object that a held-back rule waits for is still wanted.
		if err == nil && changed && f.rules.HeldBack().Len() == 0 && f.objects.Count(kind) > 0 {
			_, err = f.refreshObjects(ctx, kind)
		}
	}
	if err != nil {
		return err
	}
	// Whole seconds let the audits of many switches share their wake-ups.
	now := f.config.Now()
	f.upkeep.nextAudit = now.Add(max(auditEvery, auditShare*now.Sub(start))).Round(time.Second)
	return f.report()
}

// mayHaveChanged asks only for the number of rules, which costs a switch little.
func (f *Front) mayHaveChanged(ctx context.Context) (bool, error) {
	if f.responder != nil {
		return f.rules.Timed(), nil
	}
	count, known := 0, false
	err := f.device.Forward(ctx, nil, ofp.CountQuery(f.Versions()[0], 0), func(reply ofp.Message) {
		if n, ok := ofp.RuleCount(reply); ok {
			count, known = n, true
		}
	})
	believed, mayHide := f.rules.Entries()
	if !known {
		return f.rules.Timed(), err
	}
	return count != believed || mayHide, err
}

// refreshObjects forgets the groups, or the meters, that the switch lacks. It reports
// whether tailor is then known to have the same ones as the switch.
func (f *Front) refreshObjects(ctx context.Context, kind ofp.Type) (same bool, err error) {
	if f.responder != nil || f.device.Info().Modelled {
		return true, nil // only tailor has them
	}
	versions := f.Versions()
	i := slices.IndexFunc(versions, func(v ofp.Version) bool { return v >= ofp.V13 })
	if i < 0 {
		return false, nil
	}
	listing := &objects.Listing{Kind: kind}
	if err := f.send(ctx, nil, listing.Query(versions[i]), listing.Read); err != nil || !listing.Complete() {
		return false, err
	}
	if lost := f.objects.Retain(listing); lost {
		f.batch.Unrecorded = true
		_, err = f.commit(ctx, reconcile.Txn{Lessons: reconcile.Lessons{ObjectsGone: true}})
	}
	return f.objects.Count(kind) == listing.Len(), err
}

// ErrFull says that a switch cannot be released now. It is still in order, and so is its front end.
var ErrFull = errors.New("the switch is not released")

// Release hands the switch back: it has the controller's priorities, no placeholders and no master.
// From then on it counts as shared, and its rules as another writer's. No reload may be open.
func (f *Front) Release(ctx context.Context) error {
	if err := f.maintain(ctx, reconcile.Txn{Kind: reconcile.Release, Lasting: true}); err != nil {
		return err
	}
	if f.rules.Renumbers() {
		var full []string
		for table := range f.rules.AllPlaceholders() {
			full = append(full, strconv.Itoa(int(table)))
		}
		return fmt.Errorf("%w: table %s keeps some of tailor's priorities, since a rule needs a free slot to move", ErrFull, strings.Join(full, ", "))
	}
	return f.device.Resign(ctx)
}
