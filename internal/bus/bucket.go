package bus

import (
	"context"
	"errors"

	"github.com/nats-io/nats.go"
)

// An entry is the value of a bucket's key. The data is nil if there is none.
type entry struct {
	data     []byte
	revision uint64
}

func bucketStream(bucket string) string { return "KV_" + bucket }
func bucketPrefix(bucket string) string { return "$KV." + bucket + "." }

// get asks a bucket's leader for a key. The client library's own read goes to any
// replica, and one that lags would show the living as dead, or a former owner.
func (c *Conn) get(ctx context.Context, bucket, key string) (entry, error) {
	const operationHeader = "KV-Operation" // on a delete or a purge
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	js, err := c.nc.JetStream()
	if err != nil {
		return entry{}, err
	}
	m, err := js.GetLastMsg(bucketStream(bucket), bucketPrefix(bucket)+key, nats.Context(ctx))
	switch {
	case errors.Is(err, nats.ErrMsgNotFound):
		return entry{}, nil
	case err != nil:
		return entry{}, err
	case m.Header.Get(operationHeader) != "":
		return entry{revision: m.Sequence}, nil
	}
	return entry{m.Data, m.Sequence}, nil
}
