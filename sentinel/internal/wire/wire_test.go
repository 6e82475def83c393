package wire

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

const someID = "0123456789012345678901234567890123456789"

func bulk(text string) resp.Value { return resp.AppendBulk(nil, text) }

func array(words ...string) resp.Value { return resp.AppendCommand(nil, words...) }

func TestParseInfo(t *testing.T) {
	text := "run_id:abc\r\nuptime_in_seconds:7\r\nrole:slave\r\nmaster_host:::1\r\nmaster_port:6379\r\n" +
		"master_link_status:down\r\nslave_repl_offset:40\r\nmaster_link_down_since_seconds:-1\r\nslave_priority:0\r\n" +
		"slave_read_only:1\r\nreplica_announced:0\r\nslave0:ip=10.0.0.2,port=7000,state=online\r\nslave1:10.0.0.3,7001,online\r\n" +
		"slave2:ip=10.0.0.4,port=0\r\nmaster_replid:new\r\nmaster_replid2:old\r\nmaster_repl_offset:41\r\n" +
		"second_repl_offset:31\r\ndb0:keys=2,expires=0\r\ndb9:keys=3,expires=1\r\n"
	want := &core.Info{
		Text: text, RunID: "abc", Uptime: 7 * time.Second, Keys: 5, LoadedKeys: 5, IsReplica: true,
		History: "new", Offset: 40, ParentHistory: "old", ForkOffset: 30,
		Replicas: []core.Addr{{Host: "10.0.0.2", Port: 7000}, {Host: "10.0.0.3", Port: 7001}},
		Master:   core.Addr{Host: "::1", Port: 6379}, LinkDownFor: -time.Second, Hidden: true,
	}
	if got := ParseInfo(text); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	if got := ParseInfo("redis_mode:sentinel\r\n"); got != nil {
		t.Errorf("text with no role gave %+v", got)
	}
}

func TestKeysCountAsLoadedOnlyWhereTheServerDoesNotTell(t *testing.T) {
	for fields, want := range map[string]int64{
		"": 5,
		"rdb_last_load_keys_expired:0\r\nrdb_last_load_keys_loaded:0\r\n": 0,
		"rdb_last_load_keys_expired:7\r\nrdb_last_load_keys_loaded:2\r\n": 9,
	} {
		if got := ParseInfo(fields + "role:master\r\ndb0:keys=5\r\n").LoadedKeys; got != want {
			t.Errorf("%q gave %d", fields, got)
		}
	}
}

func TestSizesOfTheAppendOnlyFileAreRead(t *testing.T) {
	info := ParseInfo("role:master\r\naof_enabled:1\r\naof_current_size:700\r\naof_base_size:300\r\n")
	if !info.AppendOnly || info.LogSize != 700 || info.LogBaseSize != 300 {
		t.Errorf("got %+v", info)
	}
}

func TestMessagesSurviveTheWire(t *testing.T) {
	addr := core.Addr{Host: "::1", Port: 6379}
	for channel, message := range map[string]*core.Message{
		topology.HelloChannel:            {Hello: &core.Hello{From: core.Peer{ID: someID, Addr: addr}, Epoch: 3, Master: "m", MasterAddr: addr, ConfigEpoch: 2}},
		topology.NoteChannelPrefix + "a": {Note: &core.Note{Kind: core.NoteRollCall, From: someID}},
		topology.NoteChannelPrefix + "b": {Note: &core.Note{Kind: core.NoteHold, From: someID, Epoch: 4, Target: addr, FormerRunID: "r"}},
	} {
		if got, _ := DecodeMessage(array("message", channel, encodeMessage(message))); !reflect.DeepEqual(got, message) {
			t.Errorf("%s: got %+v", channel, got)
		}
	}
}

func TestMalformedMessagesAreDropped(t *testing.T) {
	for payload, channel := range map[string]string{
		"":                               topology.HelloChannel,
		"h,1,short,1,m,h,1,1":            topology.HelloChannel,
		"h,0," + someID + ",1,m,h,1,1":   topology.HelloChannel,
		"h,1," + someID + ",-1,m,h,1,1":  topology.HelloChannel,
		"h,1," + someID + ",1,m,a b,1,1": topology.HelloChannel,
		"h,1," + someID + ",18446744073709551615,m,h,1,1": topology.HelloChannel,
		"hold id 1":             topology.NoteChannelPrefix + "m",
		"hold id 1 h 70000 run": topology.NoteChannelPrefix + "m",
	} {
		if message, published := DecodeMessage(array("message", channel, payload)); message != nil || !published {
			t.Errorf("%q gave %+v", payload, message)
		}
	}
}

func TestOnlyOrdinaryClientsAreListedForKilling(t *testing.T) {
	list := "id=1 addr=a name= age=1\nid=2 addr=a name=sentinel-proxy-link age=1\nid=3 addr=a name=sentinel-0a1b2c3d-cmd age=1\n" +
		"id=4 addr=a name=sentinel-dashboard age=1\n"
	reply := Decode(core.OpListClients, []resp.Value{bulk(list), bulk("id=5 addr=a name=sentinel-0a1b2c3d-pubsub age=1\nid=6 addr=a name=x age=1\n")})
	if want := []string{"1", "4", "6"}; !slices.Equal(reply.Clients, want) {
		t.Errorf("got %v, want %v", reply.Clients, want)
	}
	want := []core.NamedClient{{ID: "3", Name: "sentinel-0a1b2c3d-cmd"}, {ID: "5", Name: "sentinel-0a1b2c3d-pubsub"}}
	if !slices.Equal(reply.SentinelLinks, want) {
		t.Errorf("got %v, want %v", reply.SentinelLinks, want)
	}
}

func TestStockLeaderIsReadAtEachStage(t *testing.T) {
	ballot := resp.Value("*3\r\n:1\r\n$1\r\n*\r\n:0\r\n")
	for want, stage := range map[core.Work][2]string{
		core.WorkNone:       {"master", ""},
		core.WorkElecting:   {"master,failover_in_progress", "wait_start"},
		core.WorkPromoting:  {"master,failover_in_progress,force_failover", "wait_start"},
		core.WorkRepointing: {"master,failover_in_progress", "reconf_slaves"},
	} {
		master := array("ip", "old", "flags", stage[0], "failover-state", stage[1], "config-epoch", "5")
		got := Decode(core.OpPoll, []resp.Value{ballot, master, array("new", "1")}).Standing
		if got.Work != want || !got.Down || got.Addr.Host != "new" || got.ConfigEpoch != 5 {
			t.Errorf("%v gave %+v", stage, got)
		}
	}
}

func TestRepliesOfTheWrongShapeSayNothing(t *testing.T) {
	for _, value := range []resp.Value{bulk(""), array(), array("x"), resp.Value(":1\r\n"), resp.Value("-\r\n"), resp.Value("*-1\r\n")} {
		for op := core.OpPing; op <= core.OpSurvey; op++ {
			reply := Decode(op, []resp.Value{value, value, value, value})
			if reply.Info != nil || reply.Standing != nil || reply.Survey != nil || reply.Clients != nil {
				t.Errorf("request %d read %+v from %q", op, reply, value)
			}
		}
	}
}

func TestMalformedExchangeIsRefused(t *testing.T) {
	for _, args := range [][]string{{"m"}, {"m", "h", "port", "0", "0", "", ""}, {"m", "h", "1", "-1", "0", "", ""}} {
		if _, err := Exchange(nil, args); err == nil {
			t.Errorf("%q was accepted", args)
		}
	}
}

func TestStandingSaysWhetherTheAcceptedMasterIsServed(t *testing.T) {
	for flags, want := range map[string]bool{"": false, "unresolved,": false, "unresolved,serves,": true} {
		got := decodeStanding([]resp.Value{array("*", "0", "h", "1", "2", "", "0", flags, "5", someID)})
		if got == nil || got.ServesAccepted != want {
			t.Errorf("the flags %q gave %+v", flags, got)
		}
	}
}

func TestStandingIsReadWhateverWordsAReleaseAdds(t *testing.T) {
	words := []string{"*", "0", "h", "1", "2", "", "0", "", "5", someID, "later"}
	for count, want := range map[int]string{standingWords: "", standingWords + 1: "", standingWords + 2: someID, len(words): someID} {
		if got := decodeStanding([]resp.Value{array(words[:count]...)}); got == nil || got.ConfigEpoch != 2 || got.Accepted != want {
			t.Errorf("%d words gave %+v", count, got)
		}
	}
}
