// Package bus is tailor's use of NATS: the subjects, the streams behind them,
// and the leases that give each switch one owner. It knows nothing of rules.
//
// Each switch has two streams that advance in step. Message N of its queue is
// answered by message N of its results, and JetStream stores a result only
// directly after its predecessor. That one check gives every message exactly
// one result, in order, whichever process writes it and however often it
// retries. The queue is trimmed behind each checkpoint.
package bus

import (
	"fmt"
	"regexp"
)

// Subjects; a switch's name follows each. The streams store what arrives on
// mods and commit, and repeat what they stored on accepted and results, so a
// plain subscriber sees neither a retry nor a fenced owner's attempt.
const (
	modsSubject       = "tailor.mods."
	acceptedSubject   = "tailor.accepted."
	commitSubject     = "tailor.commit."
	resultsSubject    = "tailor.results."
	statusSubject     = "tailor.status."
	dumpSubject       = "tailor.dump."
	releaseSubject    = "tailor.release."
	inviteSubject     = "tailor.invite."
	deadSubject       = "tailor.dead."
	checkpointSubject = "tailor.checkpoint."
)

// controllersSubject is followed by a digest of the controllers' addresses.
const controllersSubject = "tailor.controllers."

// Streams and buckets; a switch's name follows the first two.
const (
	queueStream      = "TAILOR_MODS_"
	resultsStream    = "TAILOR_RESULTS_"
	deadStream       = "TAILOR_DEAD"
	checkpointStream = "TAILOR_CHECKPOINTS"
	leaseBucket      = "TAILOR_LEASES"
	ownerBucket      = "TAILOR_OWNERS"
)

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]*$`)

// CheckName refuses a switch name that is not safe as a subject token, a file
// name and a metric label.
func CheckName(name string) error {
	if len(name) > 64 || !validName.MatchString(name) {
		return fmt.Errorf(`switch name %.80q: use 1 to 64 letters, digits, "-" and "_", starting with a letter or digit`, name)
	}
	return nil
}
