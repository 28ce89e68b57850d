package ofp

// MultipartKind says what a multipart (in OpenFlow 1.0, statistics) message is about.
type MultipartKind uint16

// The kinds that tailor asks for or answers.
const (
	MultipartDesc          MultipartKind = 0
	MultipartFlow          MultipartKind = 1
	MultipartAggregate     MultipartKind = 2
	MultipartTable         MultipartKind = 3
	MultipartPortStats     MultipartKind = 4
	MultipartGroupDesc     MultipartKind = 7
	MultipartMeterConfig   MultipartKind = 10
	MultipartTableFeatures MultipartKind = 12
	MultipartPortDesc      MultipartKind = 13
	MultipartExperimenter  MultipartKind = 0xffff
)

const multipartMore = 1

// Multipart is one page of a multipart request or reply.
type Multipart struct {
	Kind MultipartKind
	More bool // another page with this transaction id follows
	Body []byte
}

// ParseMultipart decodes a page of a request or of a reply.
func ParseMultipart(m Message) (Multipart, error) {
	c := open(m, TypeMultipartRequest, TypeMultipartReply)
	p := Multipart{Kind: MultipartKind(c.u16()), More: c.u16()&multipartMore != 0}
	if c.err == nil && m.Version() != V10 {
		c.skip(4)
	}
	p.Body = c.rest()
	return p, c.err
}

// MultipartRequest builds a request of one page.
func MultipartRequest(v Version, xid uint32, kind MultipartKind, body []byte) Message {
	return finish(beginMultipart(v, TypeMultipartRequest, xid, kind).bytes(body))
}

// MultipartReply packs entries into as few pages as hold them, and at least
// one. No entry is split, so each must fit in a page.
func MultipartReply(v Version, xid uint32, kind MultipartKind, entries ...[]byte) []Message {
	return paginate(beginMultipart(v, TypeMultipartReply, xid, kind), entries)
}

func beginMultipart(v Version, t Type, xid uint32, kind MultipartKind) builder {
	b := build(v, t, xid).u16(uint16(kind)).u16(0)
	if v != V10 {
		b = b.pad(4)
	}
	return b
}

// paginate starts each page with head.
func paginate(head builder, entries [][]byte) []Message {
	var pages []Message
	page := builder(nil).bytes(head)
	for _, e := range entries {
		if len(page)+len(e) > MaxLen {
			be.PutUint16(page[HeaderLen+2:], multipartMore)
			pages = append(pages, finish(page))
			page = builder(nil).bytes(head)
		}
		page = page.bytes(e)
	}
	return append(pages, finish(page))
}

// Desc is a switch's description of itself.
type Desc struct{ Manufacturer, Hardware, Software, Serial, Datapath string }

// ParseDesc decodes the reply to a [MultipartDesc] request.
func ParseDesc(m Message) (Desc, error) {
	p, err := ParseMultipart(m)
	if err != nil {
		return Desc{}, err
	}
	if p.Kind != MultipartDesc {
		return Desc{}, malformed(BadMultipart, "%v is not a switch description", m)
	}
	c := cursor{b: p.Body, what: "switch description"}
	d := Desc{c.text(256), c.text(256), c.text(256), c.text(32), c.text(256)}
	return d, c.err
}

// Encode builds the reply to a [MultipartDesc] request.
func (d Desc) Encode(v Version, xid uint32) Message {
	b := beginMultipart(v, TypeMultipartReply, xid, MultipartDesc)
	return finish(b.text(d.Manufacturer, 256).text(d.Hardware, 256).text(d.Software, 256).text(d.Serial, 32).text(d.Datapath, 256))
}
