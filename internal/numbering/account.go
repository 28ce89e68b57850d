package numbering

import (
	"tailor/flow"
	"tailor/internal/stock"
	"tailor/profiles"
)

// An account compares what the table costs the switch with what it would cost without tailor.
// All times are in milliseconds.
type account struct {
	direct *stock.Table // a model of the switch with the controller's priorities
	// unsettled is what the current call would have cost directly.
	unsettled float64
	// invested is the part of the current call that has spread the table, and so is not held against it.
	invested float64
	// balance is the saving so far, beside tolerance times the direct cost. It is negative for a loss.
	balance float64
}

// tolerance is how many times the direct cost renumbering may take for good.
const tolerance = 1.2

func (a *account) added(r *flow.Rule) { a.unsettled += overfill(a.direct, r).Time }

func (a *account) deleted(r *flow.Rule) {
	work, _ := a.direct.Delete(r)
	a.unsettled += work.Time
}

// settle enters the cost of a call. Savings are forgotten beyond a few times the way back and what it takes
// to load a packed table in random order, so that a good past cannot hide a bad present for long.
func (t *Table) settle(cost float64) {
	const waysBack = 4
	a, rules := &t.account, float64(t.rules())
	most := waysBack * t.wayBack()
	if t.displaces() {
		most += rules * rules / 4 * t.config.Profile.Cost.Move
	}
	a.balance = min(a.balance+tolerance*a.unsettled-(cost-a.invested), most)
	a.unsettled, a.invested = 0, 0
}

// invest does work that is not held against the table.
func (t *Table) invest(work func()) {
	before, invested := t.time, t.account.invested
	work()
	t.account.invested = invested + t.time - before
}

// givesUp reports whether the loss, with a further cost, calls for the way back. That is
// dear too, so as in renting skis it is taken when the loss has reached its price.
func (t *Table) givesUp(cost float64) bool {
	const leastMoves = 32 // a loss of so few may be chance
	if _, isOwn := t.strategy.(*own); isOwn {
		return false
	}
	loss := cost - t.account.invested - t.account.balance
	bearable := t.wayBack()
	if t.slots == nil && t.displaces() && t.sharesLittle() {
		bearable /= 8 // such a table displaces as much as it would directly, so the loss will only grow
	}
	return loss > bearable+leastMoves*t.moveTime()
}

func (t *Table) sharesLittle() bool { return 2*len(t.levels) > t.rules() }

// wayBack estimates what it takes to give every rule the controller's priority.
func (t *Table) wayBack() float64 {
	p, displaced := t.config.Profile, t.rules()/2
	switch {
	case p.Driver.LeavesHoles():
		displaced = 0
	case p.Driver.MovesGroups():
		displaced = t.ranks / 2
	}
	at := profiles.Position{Lower: displaced, Equal: t.rules() - 2*displaced, Higher: displaced}
	return float64(t.rules()) * (p.AddTime(at, 0) + p.DeleteTime(at))
}

// moveTime is what an add and a delete take that displace nothing.
func (t *Table) moveTime() float64 {
	at := profiles.Position{Equal: t.driver.Len()}
	return t.config.Profile.AddTime(at, 0) + t.config.Profile.DeleteTime(at)
}

// affordable returns how many entries an add may displace by choice.
func (t *Table) affordable() float64 { return max(t.account.balance, 0) / t.config.Profile.Cost.Move }
