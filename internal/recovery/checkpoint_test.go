package recovery

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"time"

	"tailor/internal/must"
)

func TestCheckpointVersion1(t *testing.T) {
	data := must.Get(os.ReadFile("testdata/checkpoint-v1"))
	c := must.Get(Decode(data))
	l := NewLedger(c)
	if c.Position != 42 || l.Table.Len() != 2 || l.Objects.Len() != 1 || l.Times[c.Rules[1].Key()].Added.Unix() != 1700000000 {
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
	stamp := c.Times[c.Rules[1].Key()]
	if *c.Generation != 7 || version != 1 || stamp.Written.Sub(stamp.Added) != 5*time.Second {
		t.Errorf("read as %+v", c)
	}
	if key := c.Rules[1].Key(); !c.Renumbered || !c.Adopts || c.Kept[key].Packets != -12 || c.Moved[key].Bytes != 320 {
		t.Errorf("the notes are read as %+v", c.Notes)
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
