package tcam

import (
	"math/bits"
	"slices"
	"sort"

	"tailor/flow"
)

// This file is tailor's use of RuleTailor's deletion cache. A write pays for the fields in
// which the new rule differs from what its slot still holds.

const (
	// equallyGood is how far apart two free slots may lie and count as equally near a rule's home.
	equallyGood = 8
	// widestSearch bounds how far from its home a rule of a batch looks.
	widestSearch = 2048
	// offersPerRule is how many slots each rule of a batch may be matched with.
	offersPerRule = 8
)

// cheapest trades a free slot for the rule's own former one, or else for a nearby one whose
// content is closer to its match. Looking farther would take more slots from rules that come back than it saves.
func (t *tailor) cheapest(r *flow.Rule, slot int, legal span) int {
	former, returns := t.formerSlot(r)
	if horizon := horizonOf(t.size()); returns && legal.has(former) && (span{slot - horizon, slot + horizon}).has(former) {
		return former
	}
	best, _ := t.holes.Nearest(&r.Match, legal.clamp(slot-equallyGood), legal.clamp(slot+equallyGood)+1)
	if best != slot && t.holes.Distance(best, &r.Match) < t.holes.Distance(slot, &r.Match) {
		return best
	}
	return slot
}

// searchReach is how far beyond its priority's slots a rule of a batch looks. The more a field costs beside a whole write, the farther.
func (t *tailor) searchReach() int {
	cost := &t.meter.profile.Cost

	return max(equallyGood, int(float64(horizonOf(t.size()))*cost.PerField/(cost.PerField+cost.Move)))
}

// noteDeleted remembers where a rule was, until another with the same hash is deleted.
func (t *tailor) noteDeleted(slot int) {
	if t.former == nil {
		t.former = make([]int32, t.size()/2+1)
	}
	t.former[t.formerIndex(t.rules[slot])] = int32(slot)
}

// formerSlot returns the free slot that r was deleted from, if it still holds r's match.
func (t *tailor) formerSlot(r *flow.Rule) (slot int, ok bool) {
	if t.former == nil {
		return 0, false
	}
	slot = int(t.former[t.formerIndex(r)])
	held := t.holes.Content(slot)
	return slot, held != nil && *held == r.Match
}

func (t *tailor) formerIndex(r *flow.Rule) uint64 {
	const golden = 0x9e3779b97f4a7c15
	hash := uint64(r.Priority)
	for w := range r.Match.Words() {
		hash = bits.RotateLeft64((hash^w.Value)*golden, 29) + w.Mask
	}
	return (hash * golden >> 32) % uint64(len(t.former))
}

// An offer is a pseudo-deleted slot that a rule could take, at a distance in fields.
type offer struct{ slot, distance int }

// An assignment matches the adds of a batch to freed slots as a whole. It takes the distances
// in rising order, and at each matches as many rules as it can, by augmenting paths.
type assignment struct {
	offers  [][]offer   // by rule, the nearest first
	limit   []int       // by rule: the greatest distance that it may be given
	taker   map[int]int // by slot
	visited map[int]bool
}

// placeInFreedSlots drafts the rules that a pseudo-deleted slot suits better than a blank one, and returns the others.
func (t *tailor) placeInFreedSlots(rules []*flow.Rule) (rest []*flow.Rule) {
	a := assignment{limit: make([]int, len(rules)), taker: map[int]int{}, visited: map[int]bool{}}
	farthest := 0
	for _, r := range rules {
		offers := t.offersFor(r)
		a.offers = append(a.offers, offers)
		if len(offers) > 0 {
			farthest = max(farthest, offers[len(offers)-1].distance)
		}
	}
	slots := a.solve(farthest)
	// Lowest first, as in placeAll.
	for i, r := range slices.Backward(rules) {
		if slots[i] < 0 || !t.placeAt(r, slots[i]) {
			rest = append(rest, r)
		}
	}
	slices.Reverse(rest)
	return rest
}

// offersFor looks among the slots of r's priority and a little beyond, so that the table stays nearly sorted.
func (t *tailor) offersFor(r *flow.Rule) (nearest []offer) {
	home, band, reach := t.homes.of(r.Priority), t.homes.band(r.Priority), t.searchReach()
	last := min(band.hi+reach, home+widestSearch, t.size()-1)
	blank := r.Match.Distance(&flow.Match{})
	for slot := t.holeBelow(max(band.lo-reach, home-widestSearch, 0)); slot <= last; slot = t.holeBelow(slot + 1) {
		held := t.holes.Content(slot)
		if held == nil {
			continue
		}
		o := offer{slot, r.Match.Distance(held)}
		at := sort.Search(len(nearest), func(i int) bool { return nearest[i].distance > o.distance })
		if o.distance < blank && at < offersPerRule {
			nearest = slices.Insert(nearest[:min(len(nearest), offersPerRule-1)], at, o)
		}
	}
	return nearest
}

// solve returns each rule's slot, or -1.
func (a *assignment) solve(farthest int) []int {
	matched := make([]bool, len(a.offers))
	for distance := range farthest + 1 {
		clear(a.visited)
		for rule := range a.offers {
			if matched[rule] {
				continue
			}
			a.limit[rule] = distance
			matched[rule] = a.augment(rule)
			if matched[rule] {
				clear(a.visited) // a search that has failed stays failed until the matching changes
			}
		}
	}
	slots := slices.Repeat([]int{-1}, len(a.offers))
	for slot, rule := range a.taker {
		slots[rule] = slot
	}
	return slots
}

// augment finds a rule a slot, perhaps by giving that slot's taker another which is no worse.
func (a *assignment) augment(rule int) bool {
	for _, o := range a.offers[rule] {
		if o.distance > a.limit[rule] || a.visited[o.slot] {
			continue
		}
		a.visited[o.slot] = true
		if other, taken := a.taker[o.slot]; !taken || a.augment(other) {
			a.taker[o.slot] = rule
			return true
		}
	}
	return false
}

// placeAt drafts r into a free slot, and reports false if it may not lie there.
func (t *tailor) placeAt(r *flow.Rule, slot int) bool {
	pred, succ := t.bounds(r)
	if slot <= pred || slot >= succ {
		return false
	}
	weight := weigh(succ-pred, horizonOf(t.size()))
	t.insert(slot, r, weight)
	t.homes.demand.Add(r.Priority, weight)
	return true
}
