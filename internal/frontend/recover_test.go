package frontend

import (
	"slices"
	"testing"

	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/trace"
)

// What a fed switch holds after an absence is the truth, and ovn-controller sends nothing outside bundles.
func TestAControllerFeedsASwitchByBundlesToo(t *testing.T) {
	control := func(op ofp.BundleOp) ofp.Message { return ofp.BundleControl{ID: 1, Op: op}.Encode(ofp.V13, 1) }
	bundle := slices.Concat(control(ofp.BundleOpen), inBundle(flowMod("ip,actions=drop")), control(ofp.BundleCommit))
	for session, want := range map[string]bool{"a controller": true, "": false} {
		r := onTCAM(t, pipeline.Config{})
		r.play(must.Get(trace.AppendProxied(nil, session, bundle))...)
		if fed := r.Checkpoint(1, func(string) bool { return true }).Fed; fed != want {
			t.Errorf("after a bundle from %q, fed is %v", session, fed)
		}
	}
}
