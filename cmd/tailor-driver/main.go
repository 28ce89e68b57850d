// Tailor-driver is the reference for docs/reference/driver.md: a whole driver, for a chip
// that is only memory. To drive a real one, replace the two methods of chip.
//
//	tailor-driver [-nats URL] NAME
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"time"

	"github.com/nats-io/nats.go"
)

type op struct {
	Op          string // "write" or "clear"
	Table, Slot int
	Flow        string // only to be given back
	Match       map[string]struct{ Value, Mask string }
	Actions     string
}

type request struct {
	Version, Offset int
	Session         string
	Open            bool
	Generation      uint64
	Ops             []op
}

type reply map[string]any

type entry struct {
	Table int    `json:"table"`
	Slot  int    `json:"slot"`
	Flow  string `json:"flow"`
}

// A chip has the flow text of each slot of each table. A free slot has none.
type chip [255][]string

// run must change a slot atomically, and return only when packets see the change.
func (c *chip) run(o op) error {
	inRange := o.Table >= 0 && o.Table < len(c) && o.Slot >= 0 && o.Slot < 1<<24
	if !inRange || (o.Op != "write" && o.Op != "clear") {
		return fmt.Errorf("cannot %s slot %d of table %d", o.Op, o.Slot, o.Table)
	}
	for len(c[o.Table]) <= o.Slot {
		c[o.Table] = append(c[o.Table], "")
	}
	c[o.Table][o.Slot] = o.Flow // a real chip takes o.Match and o.Actions here
	return nil
}

// read returns the valid slots after the first skip, as many as surely fit in size bytes of JSON.
func (c *chip) read(skip, size int) reply {
	entries := []entry{}
	for table, slots := range c {
		for slot, flow := range slots {
			if flow != "" && skip > 0 {
				skip--
			} else if flow != "" {
				size -= 64 + 6*len(flow) // an escaped byte takes six
				if size < 0 && len(entries) > 0 {
					return reply{"entries": entries, "more": true}
				}
				entries = append(entries, entry{table, slot, flow})
			}
		}
	}
	return reply{"entries": entries, "more": false}
}

type driver struct {
	chip
	session    string // the only one that may write; none after a start
	generation uint64
}

func (d *driver) apply(r request) reply {
	if r.Open && r.Generation >= d.generation {
		d.session, d.generation = r.Session, r.Generation
	}
	if r.Session != d.session {
		return reply{"done": 0, "error": "this session is not open"}
	}
	for done, o := range r.Ops {
		if err := d.run(o); err != nil {
			return reply{"done": done, "error": err.Error()}
		}
	}
	return reply{"done": len(r.Ops), "session": d.session}
}

func main() {
	url := flag.String("nats", nats.DefaultURL, "the NATS server")
	flag.Parse()
	if flag.NArg() != 1 {
		log.Fatal("usage: tailor-driver [-nats URL] NAME")
	}
	nc, err := nats.Connect(*url, nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.ReconnectWait(time.Second/10))
	if err != nil {
		log.Fatal(err)
	}
	// One subscription for both subjects, so that requests run one at a time, in order.
	var d driver
	prefix := "tailor.driver." + flag.Arg(0) + "."
	_, err = nc.Subscribe(prefix+"*", func(m *nats.Msg) {
		var r request
		answer := reply{"done": 0, "error": "this driver takes apply and read, in version 1"}
		if err := json.Unmarshal(m.Data, &r); err != nil {
			answer["error"] = err.Error()
		} else if r.Version == 1 && m.Subject == prefix+"apply" {
			answer = d.apply(r)
		} else if r.Version == 1 && m.Subject == prefix+"read" {
			answer = d.read(r.Offset, int(nc.MaxPayload()))
		}
		data, _ := json.Marshal(answer)
		if err := m.Respond(data); err != nil {
			log.Print(err)
		}
	})
	if err != nil {
		log.Fatal(err)
	}
	select {}
}
