package transform

import (
	"fmt"
	"testing"

	"tailor/flow"
)

func TestOutlinesTellDisjointRulesApart(t *testing.T) {
	for _, format := range []string{"ip,nw_dst=10.0.0.%d", "ipv6,ipv6_dst=2001:db8:%x::/48", "in_port=1,dl_dst=02:00:00:00:00:%02x"} {
		var moves []move
		for i := range 200 {
			match, err := flow.ParseMatch(fmt.Sprintf(format, i))
			if err != nil {
				t.Fatal(err)
			}
			moves = append(moves, move{rule: &flow.Rule{Match: match}})
		}
		var row []outline
		for _, mv := range moves {
			o := lensFor(moves).outline(&mv.rule.Match)
			if i := o.lastMeeting(row); i >= 0 {
				t.Fatalf("the outlines of %s and %s meet", mv.rule, moves[i].rule)
			}
			row = append(row, o)
		}
	}
}
