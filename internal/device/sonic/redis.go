package sonic

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"tailor/internal/acl"
)

// SONiC's databases.
const (
	countersDB = 2
	configDB   = 4
	stateDB    = 6
)

// Redis is the [Store] of a real switch.
type Redis struct {
	socket                  string
	config, state, counters *redis.Client
}

// The client would print what it also returns as errors.
var silenceClient = sync.OnceFunc(logging.Disable)

// Dial connects to a switch's Redis.
func Dial(ctx context.Context, socket string) (*Redis, error) {
	silenceClient()
	r := &Redis{socket: socket, config: newClient(socket, configDB), state: newClient(socket, stateDB), counters: newClient(socket, countersDB)}
	err := r.Ping(ctx)
	if err == nil {
		return r, nil
	}
	r.Close()
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w; run tailor with sudo", err)
	}
	return nil, err
}

// newClient never repeats a command, since that could write a key twice. Nor does it dial
// twice: a server that has restarted may hold other rules than those that were read.
func newClient(socket string, db int) *redis.Client {
	var dialled atomic.Bool
	return redis.NewClient(&redis.Options{
		Network: "unix", Addr: socket, DB: db, Protocol: 2, DisableIdentity: true,
		MaxRetries: -1, DialerRetries: 1, PoolSize: 1, ConnMaxIdleTime: -1,
		ReadTimeout: DefaultPatience, WriteTimeout: DefaultPatience,
		Dialer: func(ctx context.Context, network, address string) (net.Conn, error) {
			if dialled.Load() {
				return nil, errors.New("the connection was lost")
			}
			conn, err := new(net.Dialer).DialContext(ctx, network, address)
			dialled.Store(err == nil)
			return conn, err
		},
	})
}

func (r *Redis) explain(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("SONiC's Redis at %s: %w", r.socket, err)
}

// Ping checks that the server is still there.
func (r *Redis) Ping(ctx context.Context) error { return r.explain(r.config.Ping(ctx).Err()) }

// Close ends the connections.
func (r *Redis) Close() {
	_ = errors.Join(r.config.Close(), r.state.Close(), r.counters.Close()) // nothing is buffered
}

// Claim refuses to go on if another tailor writes to a table, or to any if table is empty. The
// claim is the name of the connection, so it ends with the process and leaves nothing behind.
func (r *Redis) Claim(ctx context.Context, table string) error {
	const mark = "tailor/"
	own := mark + url.PathEscape(table) + "/" + rand.Text()
	if err := r.config.Do(ctx, "CLIENT", "SETNAME", own).Err(); err != nil {
		return r.explain(err)
	}
	clients, err := r.config.ClientList(ctx).Result()
	for field := range strings.FieldsSeq(clients) {
		name, isWriter := strings.CutPrefix(field, "name="+mark)
		theirs, _, _ := strings.Cut(name, "/")
		clashes := table == "" || theirs == "" || theirs == url.PathEscape(table)
		if isWriter && clashes && mark+name != own {
			return errors.New("another tailor is writing to this switch's ACLs; try again when it has ended")
		}
	}
	return r.explain(err)
}

var escapePattern = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

// hashes returns those whose keys start in one of some ways.
func (r *Redis) hashes(ctx context.Context, db *redis.Client, prefixes ...string) (map[string]acl.Hash, error) {
	var keys []string
	for _, prefix := range prefixes {
		some, err := db.Keys(ctx, escapePattern.Replace(prefix)+"*").Result()
		if err != nil {
			return nil, r.explain(err)
		}
		keys = append(keys, some...)
	}
	pipe, replies := db.Pipeline(), make([]*redis.MapStringStringCmd, len(keys))
	for i, key := range keys {
		replies[i] = pipe.HGetAll(ctx, key)
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, r.explain(err)
	}
	hashes := make(map[string]acl.Hash, len(keys))
	for i, key := range keys {
		if hash := replies[i].Val(); len(hash) > 0 { // or it has gone meanwhile
			hashes[key] = hash
		}
	}
	return hashes, nil
}

// Entries implements [Store].
func (r *Redis) Entries(ctx context.Context) (map[string]acl.Hash, error) {
	var prefixes []string
	for _, section := range acl.Sections {
		prefixes = append(prefixes, section+"|")
	}
	return r.hashes(ctx, r.config, prefixes...)
}

func statusKey(table, name string) string { return "ACL_RULE_TABLE|" + table + "|" + name }

// Statuses implements [Store].
func (r *Redis) Statuses(ctx context.Context, table string, names ...string) (map[string]string, error) {
	statuses := map[string]string{}
	if len(names) == 0 {
		all, err := r.hashes(ctx, r.state, statusKey(table, ""))
		for key, hash := range all {
			statuses[strings.TrimPrefix(key, statusKey(table, ""))] = hash["status"]
		}
		return statuses, err
	}
	pipe, replies := r.state.Pipeline(), make([]*redis.MapStringStringCmd, len(names))
	for i, name := range names {
		replies[i] = pipe.HGetAll(ctx, statusKey(table, name))
	}
	_, err := pipe.Exec(ctx)
	for i, name := range names {
		if status := replies[i].Val()["status"]; status != "" {
			statuses[name] = status
		}
	}
	return statuses, r.explain(err)
}

// Write implements [Store].
func (r *Redis) Write(ctx context.Context, table string, writes []Write) error {
	pipe := r.config.TxPipeline()
	for _, w := range writes {
		if w.Hash == nil {
			pipe.Del(ctx, acl.RuleKey(table, w.Name))
		} else {
			pipe.HSet(ctx, acl.RuleKey(table, w.Name), w.Hash)
		}
	}
	_, err := pipe.Exec(ctx)
	return r.explain(err)
}

// A count is what a rule has matched, as of the switch's last poll.
type count struct{ packets, bytes uint64 }

// counts returns those of a table's rules, by name.
func (r *Redis) counts(ctx context.Context, table string) (map[string]count, error) {
	counters, err := r.counters.HGetAll(ctx, "ACL_COUNTER_RULE_MAP").Result()
	pipe, replies := r.counters.Pipeline(), map[string]*redis.MapStringStringCmd{}
	for rule, counter := range counters {
		if name, ours := strings.CutPrefix(rule, table+":"); ours {
			replies[name] = pipe.HGetAll(ctx, "COUNTERS:"+counter)
		}
	}
	_, errCounts := pipe.Exec(ctx)
	counts := make(map[string]count, len(replies))
	for name, reply := range replies {
		packets, _ := strconv.ParseUint(reply.Val()["SAI_ACL_COUNTER_ATTR_PACKETS"], 10, 64) // none before the first poll
		bytes, _ := strconv.ParseUint(reply.Val()["SAI_ACL_COUNTER_ATTR_BYTES"], 10, 64)
		counts[name] = count{packets, bytes}
	}
	return counts, r.explain(cmp.Or(err, errCounts))
}
