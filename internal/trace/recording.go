package trace

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"time"

	"tailor/internal/textfile"
)

// A recording is JSON Lines: a header, and then one record for each message on
// a switch's subject. Readers pass over keys that they do not know, so only a
// change of meaning needs a new version.
const (
	recordingFormat  = "tailor-recording"
	recordingVersion = 1
)

// A Record is one message of the bus, whether or not it parses.
type Record struct {
	Time    time.Time
	Seq     uint64 // in the stream
	ID      string // its Nats-Msg-Id, if it had one
	Session string // the proxy session that sent it, if one did
	Data    []byte
}

// A Writer writes a recording. It hands each record to the underlying writer
// in one call, so a recording that is interrupted is whole up to its last line.
type Writer struct{ enc *json.Encoder }

// NewWriter starts a recording of the named switch.
func NewWriter(w io.Writer, switchName string) (*Writer, error) {
	enc := json.NewEncoder(w)
	enc.SetEscapeHTML(false)
	return &Writer{enc}, enc.Encode(struct {
		Format  string `json:"format"`
		Version int    `json:"version"`
		Switch  string `json:"switch"`
	}{recordingFormat, recordingVersion, switchName})
}

// Write appends a record. Plain text stays readable, and all else is base64.
func (w *Writer) Write(r Record) error {
	line := struct {
		Time    time.Time `json:"time"`
		Seq     uint64    `json:"seq,omitempty"`
		ID      string    `json:"id,omitempty"`
		Session string    `json:"session,omitempty"`
		Text    *string   `json:"text,omitempty"`
		Base64  []byte    `json:"base64,omitempty"`
	}{Time: r.Time.UTC(), Seq: r.Seq, ID: r.ID, Session: r.Session}
	if bytes.ContainsFunc(r.Data, func(c rune) bool { return c > '~' || (c < ' ' && c != '\n' && c != '\r' && c != '\t') }) {
		line.Base64 = r.Data
	} else {
		line.Text = new(string(r.Data))
	}
	return w.enc.Encode(line)
}

func beginsRecording(head string) bool {
	return strings.Contains(head, recordingFormat) && recordingHeader().MatchString(head)
}

var recordingHeader = textfile.Pattern("^\\s*(?:(?:#|//|```).*\\s*)*" + `\{[^{}]*"format"\s*:\s*"` + recordingFormat + `"`)

// recording replays each message as the bus took it. The events of one message
// share the line of its record.
type recording struct {
	jsonScanner
	sessions *sessions
	events   []Event
}

func readRecording(r *Reader, text *bufio.Reader) step {
	// A text of quotes or newlines doubles in length.
	rec := &recording{jsonScanner: jsonScanner{in: text, line: 1, limit: 2*maxMessage + 1<<20}, sessions: newSessions(r)}
	return step(rec.step).atEnd(rec.sessions.end)
}

func (rec *recording) step() error {
	rec.start()
	if _, err := rec.peek(); err != nil {
		return err
	}
	v, err := rec.value(0)
	if errors.Is(err, errJSONCutShort) {
		rec.sessions.warnf(v.line, "the recording ends in the middle of this message, which is left out")
		return io.EOF
	}
	if err != nil {
		return err
	}
	if _, isHeader := v.get("format"); isHeader { // recordings may be joined with cat
		return checkRecordingVersion(&v)
	}
	r, err := parseRecord(v)
	if err != nil {
		rec.sessions.emit(Event{Line: v.line}, err)
		return nil
	}
	return rec.replay(r, v.line)
}

func checkRecordingVersion(header *value) error {
	version, _ := header.get("version")
	switch n, _ := decimal(strings.TrimSuffix(version.text, ".0")); {
	case n > recordingVersion:
		return header.errorf("the recording has version %.20q, and this tailor reads version %d; upgrade tailor", version.text, recordingVersion)
	case n == 0:
		return header.errorf(`the header of a recording needs "version": %d`, recordingVersion)
	}
	return nil
}

func parseRecord(v value) (r Record, err error) {
	when, _ := v.get("time")
	if r.Time, err = time.Parse(time.RFC3339Nano, strings.Replace(when.text, " ", "T", 1)); err != nil {
		return r, errors.New(`the record needs a "time" such as "2026-01-31T12:00:00.5Z"`)
	}
	session, _ := v.get("session")
	r.Session = session.text
	text, isText := v.get("text")
	binary, isBinary := v.get("base64")
	if isText == isBinary || text.kind|binary.kind != '"' {
		return r, errors.New(`the record needs a string under either "text" or "base64"`)
	}
	r.Data = []byte(text.text)
	if isBinary {
		r.Data, err = base64.StdEncoding.DecodeString(binary.text)
	}
	return r, err
}

func (rec *recording) replay(r Record, line int) (err error) {
	s := rec.sessions
	if r.Session != "" { // a bundle may span a session's messages
		return s.packed(r.Data, origin{connection: r.Session, line: line, time: r.Time})
	}
	if rec.events, err = ParseMessage(rec.events[:0], r.Data); err != nil {
		s.warnf(line, "left out a message that the bus rejected too: %v", err)
	}
	for _, e := range rec.events {
		e.Line, e.Time = line, r.Time
		s.send(entry{Event: e})
	}
	return nil
}
