package plan

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"tailor/internal/device/sonic"
	"tailor/internal/must"
	"tailor/internal/testing/sonictest"
)

type hash = sonictest.Hash

var errKilled = errors.New("killed")

// A memory is a switch with no Redis. Its orchagent works in fits and starts, as the statuses are read.
type memory struct {
	*sonictest.Orchagent
	tb      testing.TB
	random  *rand.Rand
	rules   map[string]hash // by TABLE|NAME
	used    map[string]bool
	writes  int
	killsIn int // calls, or 0
}

func newMemory(tb testing.TB, seed uint64, types map[string]string) *memory {
	return &memory{Orchagent: sonictest.NewOrchagent(types), tb: tb, random: rand.New(rand.NewPCG(seed, 0)), rules: map[string]hash{}, used: map[string]bool{}}
}

func (m *memory) call() error {
	if m.killsIn == 1 {
		return errKilled
	}
	m.killsIn = max(m.killsIn-1, 0)
	return nil
}

func (m *memory) Entries(context.Context) (map[string]hash, error) {
	entries := map[string]hash{}
	for name, kind := range m.Types {
		entries["ACL_TABLE|"+name] = hash{"type": kind}
	}
	for key, rule := range m.rules {
		entries["ACL_RULE|"+key] = rule
	}
	return entries, m.call()
}

func (m *memory) Statuses(_ context.Context, table string, names ...string) (map[string]string, error) {
	if err := m.call(); err != nil {
		return nil, err
	}
	for m.Step() != "" && m.random.IntN(8) > 0 {
	}
	statuses := map[string]string{}
	for _, name := range names {
		if status := m.Orchagent.Statuses[table+"|"+name]; status != "" {
			statuses[name] = status
		}
	}
	if len(names) > 0 {
		return statuses, nil
	}
	for key, status := range m.Orchagent.Statuses {
		if name, ok := strings.CutPrefix(key, table+"|"); ok {
			statuses[name] = status
		}
	}
	return statuses, nil
}

func (m *memory) Write(_ context.Context, table string, writes []sonic.Write) error {
	if err := m.call(); err != nil {
		return err
	}
	m.writes++
	for _, w := range writes {
		m.put(table+"|"+w.Name, w.Hash)
	}
	return nil
}

func (m *memory) put(key string, rule hash) {
	m.Notice(key, rule)
	if rule == nil {
		delete(m.rules, key)
		return
	}
	if m.used[key] {
		m.tb.Errorf("%s is written twice", key)
	}
	m.rules[key], m.used[key] = rule, true
}

// load writes rules as another tool would.
func (m *memory) load(rules map[string]hash) {
	for key, rule := range rules {
		m.put(key, rule)
	}
	m.Drain()
	m.Log = nil
}

// job returns that of a new process.
func (m *memory) job(rules map[string]hash) *ACLs {
	text := must.Get(json.Marshal(map[string]map[string]hash{"ACL_RULE": rules}))
	return &ACLs{Switch: sonic.NewSwitch(m, time.Minute), Settle: true, File: "f", Text: text}
}

func (m *memory) apply(job *ACLs) *Plan {
	m.tb.Helper()
	p, err := Apply(m.tb.Context(), job, ApplyOptions{})
	if err != nil {
		m.tb.Fatal(err)
	}
	return p
}

// numbered gives the lines of an ACL the names and priorities that acl-loader would.
func numbered(table string, lines []hash) map[string]hash {
	rules := make(map[string]hash, len(lines))
	for i, line := range lines {
		rule := hash{"PRIORITY": fmt.Sprint(9999 - i)}
		for field, value := range line {
			rule[field] = value
		}
		rules[fmt.Sprintf("%s|RULE_%d", table, i+1)] = rule
	}
	return rules
}

// line reads FIELD=VALUE words, of which a bare one is the action.
func line(text string) hash {
	rule := hash{}
	for word := range strings.FieldsSeq(text) {
		field, value, isMatch := strings.Cut(word, "=")
		if !isMatch {
			field, value = "PACKET_ACTION", word
		}
		rule[field] = value
	}
	return rule
}

func lines(texts ...string) (all []hash) {
	for _, text := range texts {
		all = append(all, line(text))
	}
	return all
}

// An eager switch has dealt with all writes by the time that it is asked, so that a short patience is enough on any host.
type eager struct{ *memory }

func (e *eager) Statuses(ctx context.Context, table string, names ...string) (map[string]string, error) {
	e.Drain()
	return e.memory.Statuses(ctx, table, names...)
}
