package tc

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/mdlayher/netlink"

	"tailor/flow"
)

// writes returns the requests that add a rule's filters, or replace them.
func (t *table) writes(r *flow.Rule, handle uint32, replace bool) ([]*request, *flow.Error) {
	return t.writesAt(t.places(r, handle), r, replace)
}

func (t *table) writesAt(places []place, r *flow.Rule, replace bool) (requests []*request, refusal *flow.Error) {
	for _, p := range places {
		body, refusal := t.encode(r, p)
		if refusal != nil {
			return nil, refusal
		}
		write := t.write(body, t.flagsAt(p), replace)
		write.at = p
		if replace && t.chip.cannotReplace.holds() {
			requests = append(requests, t.replaceInSteps(r, write)...)
		} else {
			requests = append(requests, write)
		}
	}
	return requests, nil
}

// write returns the request for an encoded filter that has these flags. A replacement is atomic.
func (t *table) write(body []byte, filterFlags uint32, replace bool) *request {
	flags := netlink.Create | netlink.Excl
	if replace {
		flags = netlink.Create | netlink.Replace
	}
	if filterFlags == Both.flags() {
		// The kernel would settle for software alone, and the chip would then give
		// the rule's packets to a lower rule. Only the filter itself tells.
		flags |= netlink.Echo | netlink.Acknowledge
	}
	return &request{kind: rtmNewFilter, flags: flags, body: body}
}

// replaceInSteps deletes a filter before its write, for a driver that cannot hold the old
// and the new one at once. A stand-in takes the packets meanwhile, if the chip has room for it.
func (t *table) replaceInSteps(r *flow.Rule, write *request) []*request {
	steps := append(t.deletesAt([]place{write.at}), write)
	spare := write.at
	spare.handle = t.newHandle() | write.at.handle&twinBit
	standIn := t.encodeStandIn(r, spare)
	if standIn == nil {
		return steps
	}
	add := &request{kind: rtmNewFilter, flags: netlink.Create | netlink.Excl, body: standIn, optional: true}
	remove := &request{kind: rtmDelFilter, body: t.encodeName(spare), optional: true}
	return slices.Concat([]*request{add}, steps, []*request{remove})
}

func (t *table) deletes(r *flow.Rule, handle uint32) []*request {
	return t.deletesAt(t.places(r, handle))
}

// deletesAt deletes filters from the last to the first.
func (t *table) deletesAt(places []place) (requests []*request) {
	for _, p := range slices.Backward(places) {
		requests = append(requests, &request{kind: rtmDelFilter, body: t.encodeName(p), at: p})
	}
	return requests
}

func (t *table) gets(r *flow.Rule, handle uint32) []*request { return t.getsAt(t.places(r, handle)) }

func (t *table) getsAt(places []place) (requests []*request) {
	for _, p := range places {
		requests = append(requests, &request{kind: rtmGetFilter, body: t.encodeName(p)})
	}
	return requests
}

// usageIn adds up the answers to one rule's gets. A filter that is gone counts as unused.
func (t *table) usageIn(gets []*request) (sum usage) {
	for i, r := range gets {
		f, _ := t.decode(r.reply)
		if i == 0 {
			sum = f.usage
		} else {
			sum = sum.plus(f.usage)
		}
	}
	return sum
}

// run runs all the requests, and returns the first refusal.
func (t *table) run(requests []*request) (*flow.Error, error) {
	if err := t.socket.exchange(requests); err != nil {
		return nil, err
	}
	for _, r := range requests {
		refusal, err := t.outcome(r)
		if refusal != nil || err != nil {
			return refusal, err
		}
	}
	return nil, nil
}

// mustRun runs requests that no mod can be blamed for.
func (t *table) mustRun(requests []*request) error {
	refusal, err := t.run(requests)
	if refusal != nil {
		return fmt.Errorf("restore a filter: %w", refusal)
	}
	return err
}

// outcome sorts the answer to a write or delete. A refusal is the rule's own
// fault. An error is the device's, so the mod is worth trying again later.
func (t *table) outcome(r *request) (refusal *flow.Error, err error) {
	// The chip's limits have been checked, which leaves one cause for a failure
	// without words. Under offload=both, the kernel hides even the error's number.
	fullInSilence := t.chip.silentWhenFull.holds() && r.words == "" && (r.errno == syscall.EINVAL || r.errno == 0)
	switch {
	case r.optional, r.errno == 0 && !r.missedChip():
		return nil, nil
	case r.lacksModule():
		return nil, fmt.Errorf("the kernel needs the modules cls_flower, act_gact and act_mirred: %w", r.err())
	case r.errno == syscall.EPERM, r.errno == syscall.ENODEV, r.errno == syscall.ENOMEM, strings.Contains(r.words, "Qdisc"), r.blockIsShared():
		return nil, r.err()
	case r.kind == rtmDelFilter && (r.errno == syscall.ENOENT || r.errno == syscall.EINVAL):
		return nil, nil // somebody has deleted the filter, or its whole chain
	case fullInSilence:
		return refuse(flow.TableFull, "%s is full: its driver %s", t.ingress.name, t.chip.silentWhenFull.does), nil
	case t.chip.oneKeyPerRegion.holds() && r.errno == syscall.EOPNOTSUPP && r.words == "":
		return refuse("unsupported", "the rule does not fit the key of the filters around it, since %s's driver %s: delete the device's qdisc, and load the rules again",
			t.ingress.name, t.chip.oneKeyPerRegion.does), nil
	case r.errno == 0:
		return refuse("unsupported", "%s did not offload the rule: %s", t.ingress.name, cmp.Or(r.words, "the kernel gives no reason")), nil
	case r.errno == syscall.ENOSPC, r.errno == syscall.ENOBUFS:
		return refuse(flow.TableFull, "%s is full: %v", t.ingress.name, r.err()), nil
	case r.errno == syscall.EEXIST:
		return refuse("overlap", "%s has a filter of the same priority for the same packets: %v", t.ingress.name, r.err()), nil
	case t.offload == Hardware:
		return refuse("unsupported", "%s did not offload the rule: %v", t.ingress.name, r.err()), nil
	}
	return refuse("unknown", "the kernel refused the filter at tc priority %d: %v", decodeHeader(r.body).pref, r.err()), nil
}

// missedChip reports whether the echo of a write shows the filter in software alone.
func (r *request) missedChip() bool {
	if r.flags&netlink.Echo == 0 {
		return false
	}
	d, _ := describe(r.reply)
	return d.options.uint32(flowerFlags)&flagInHardware == 0
}
