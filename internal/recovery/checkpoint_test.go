package recovery

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/reconcile"
)

func TestCheckpointVersion1(t *testing.T) {
	data := must.Get(os.ReadFile("testdata/checkpoint-v1"))
	c := must.Get(Decode(data))
	l := NewLedger(c)
	if c.Position != 42 || l.Table.Len() != 2 || l.Objects.Len() != 1 || l.Records[c.Rules[1].Key()].Added.Unix() != 1700000000 {
		t.Errorf("read as %+v", c)
	}
	for bad, want := range map[string]string{
		string(data[:len(data)-10]):                          "damaged",
		strings.Replace(string(data), " 1 ", " 99 ", 1):      "upgrade",
		strings.Replace(string(data), "tp_dst", "tp_dsx", 1): "line 3",
	} {
		if _, err := Decode([]byte(bad)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestCheckpointVersion2(t *testing.T) {
	data := must.Get(os.ReadFile("testdata/checkpoint-v2"))
	c := must.Get(Decode(data))
	version, _ := c.Rules[0].Actions.Wire()
	stamp := c.Records[c.Rules[1].Key()]
	if *c.Generation != 7 || version != 1 || stamp.Written.Sub(stamp.Added) != 5*time.Second {
		t.Errorf("read as %+v", c)
	}
	want := reconcile.Offset{Packets: -7, Bytes: -448, Born: time.UnixMilli(1700000001000), Flags: flow.CheckOverlap}
	if !c.Renumbered || !c.Adopts || c.Fit == nil || c.Records[c.Rules[1].Key()].Offset != want {
		t.Errorf("read as %+v", c)
	}
}

func TestCheckpointVersion3(t *testing.T) {
	data := must.Get(os.ReadFile("testdata/checkpoint-v3"))
	c := must.Get(Decode(data))
	record := c.Records[c.Rules[1].Key()]
	if !c.Released || !c.Fed || !c.Restoring || c.Fit.Max != 4095 || record.Priority != 3000 || record.Offset.Packets != -7 {
		t.Errorf("read as %+v", c)
	}
	if again := c.Encode(); !bytes.Equal(again, data) {
		t.Errorf("written again as\n%s", again)
	}
}

func TestCheckpointDoesNotJudgeActions(t *testing.T) {
	const body = " 7\nrule table=5,priority=1,ip actions=goto_table:3\nend\n"
	if got := string(must.Get(Decode([]byte("tailor-checkpoint 1" + body))).Encode()); !strings.HasSuffix(got, body) {
		t.Errorf("read as %q", got)
	}
}

func FuzzCheckpoint(f *testing.F) {
	f.Add(must.Get(os.ReadFile("testdata/checkpoint-v1")))
	f.Add(must.Get(os.ReadFile("testdata/checkpoint-v2")))
	f.Add(must.Get(os.ReadFile("testdata/checkpoint-v3")))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := Decode(data)
		if err != nil {
			return
		}
		once := NewLedger(c).Checkpoint(c.Position).Encode()
		if twice := must.Get(Decode(once)).Encode(); !bytes.Equal(once, twice) {
			t.Errorf("%s\nbecame\n%s", once, twice)
		}
	})
}
