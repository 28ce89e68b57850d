package bus

import (
	"strconv"
	"testing"
	"time"
)

func TestAnsweredForgetsOldIDs(t *testing.T) {
	var a answered
	start := time.Now()
	a.add(NewResult(Message{ID: "x", Seq: 1, Time: start}))
	for age, want := range map[time.Duration]uint64{retryWindow - time.Second: 1, retryWindow: 0} {
		if got := a.original(Message{ID: "x", Seq: 2, Time: start.Add(age)}); got != want {
			t.Errorf("after %v the id repeats message %d, want %d", age, got, want)
		}
	}
	for seq := 2; seq <= 2*keptResults; seq++ {
		a.add(NewResult(Message{ID: strconv.Itoa(seq), Seq: uint64(seq), Time: start}))
	}
	if len(a.byID) != keptResults {
		t.Errorf("%d ids are kept, and only %d results", len(a.byID), keptResults)
	}
	a.add(NewResult(Message{ID: "y", Seq: 2*keptResults + 1, Time: start.Add(time.Hour)}))
	if len(a.byID) != 1 {
		t.Errorf("%d ids are kept after an hour, want 1", len(a.byID))
	}
}
