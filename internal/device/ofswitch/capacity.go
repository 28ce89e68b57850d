package ofswitch

import (
	"context"

	"tailor/internal/openflow/ofp"
)

// unlimited is the size that Open vSwitch gives a table without a limit. No
// TCAM is that large, so a size from here on says nothing.
const unlimited = 1_000_000

// Capacities asks how many rules each table holds, and returns those for which the
// switch gives a believable figure. It returns none, and does not wait, if the switch
// refuses or ignores the question. Open vSwitch describes 254 tables at length, which
// is why this is not part of connecting. Like Rules, it is for one goroutine at a time.
func (s *Switch) Capacities(ctx context.Context) (map[uint8]int, error) {
	var (
		sizes  []ofp.TableSize
		midway bool // through a reply of several pages
	)
	answer := func(m ofp.Message) {
		page, more, _ := ofp.ParseTableSizes(m) // a refusal or a garbled page ends the reply
		sizes, midway = append(sizes, page...), more
	}
	request := ofp.TableSizeRequest(s.Version(), s.nextXID())
	err := s.run(ctx, request, &exchange{answer: answer, complete: func() bool { return !midway }})
	if err != nil {
		return nil, err
	}
	s.abandon(request.XID())

	if s.plain10() { // all rules count as table 0's, and the switch chooses where they go
		if len(sizes) != 1 {
			return nil, nil
		}
		sizes[0].Table = 0
	}
	capacities := map[uint8]int{}
	for _, size := range sizes {
		if size.MaxRules > 0 && size.MaxRules < unlimited {
			capacities[size.Table] = int(size.MaxRules)
		}
	}
	return capacities, nil
}

// abandon keeps an answer that comes after its barrier's from being taken for that of a later request.
func (s *Switch) abandon(xid uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.abandoned = xid
}
