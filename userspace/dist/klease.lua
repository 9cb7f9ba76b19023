-- SPDX-License-Identifier: GPL-2.0
-- A Wireshark dissector for the klease wire format, version 1. It does not check the MAC.
-- Use: tshark -X lua_script:klease.lua, or copy it to Wireshark's plugin directory.

local klease = Proto("klease", "klease lease protocol")

local HEADER, EXTENDED, MAC, RECORD, HELLO = 80, 100, 16, 27, 64
local types = {
	"Prepare", "Promise", "Accept", "Accepted", "Release", "Learn", "Withdraw", "Petition",
	"Revoke", "Revoked", [HELLO] = "Hello",
}
local verdicts = { [0] = "granted", "own", "busy", "yield", "stale", "ttl", "full", "barred" }
local stages = { [0] = "none", "pending", "joint", "closed" }

local fields = {}

-- Each entry is a size in bytes, a filter name, a label, and perhaps a base and value names.
local function layout(entries)
	for _, e in ipairs(entries) do
		fields[e[2]] = ProtoField["uint" .. 8 * e[1]]("klease." .. e[2], e[3], e[4] or base.DEC, e[5])
	end
	return entries
end

local header = layout({
	{ 1, "version", "Version" }, { 1, "header_flags", "Flags", base.HEX },
	{ 2, "header_len", "Header length" }, { 4, "cluster", "Cluster", base.HEX },
	{ 4, "generation", "Generation" }, { 8, "voters", "Voters", base.HEX },
	{ 4, "drift", "Drift (ppm)" }, { 4, "dst", "Receiver", base.HEX },
	{ 4, "src", "Sender", base.HEX }, { 4, "restart", "Restart counter" },
	{ 8, "nonce", "Random number", base.HEX }, { 8, "seq", "Sequence number" },
	{ 8, "highest", "Highest counter" }, { 8, "offer", "Offered cookie", base.HEX },
	{ 8, "echo", "Echoed cookie", base.HEX },
})
local extension = layout({
	{ 8, "next", "Next voters", base.HEX }, { 4, "epoch", "Epoch" }, { 4, "keys", "Keys", base.HEX },
	{ 1, "stage", "Change of voters", base.DEC, stages }, { 1, "moved", "New addresses" },
})
local prefix = layout({
	{ 1, "type", "Type", base.DEC, types }, { 1, "flags", "Flags", base.HEX }, { 2, "len", "Length" },
})
local lease = layout({
	{ 8, "counter", "Counter" }, { 8, "aux", "Aux" }, { 4, "time_us", "Time (us)" },
	{ 1, "verdict", "Verdict", base.DEC, verdicts },
})
local hello = layout({ { 8, "stamp", "Stamp" }, { 2, "heard", "Nodes heard" } })
local sighting = layout({
	{ 4, "heard_node", "Node", base.HEX }, { 8, "heard_nonce", "Its random number", base.HEX },
})
local REPORT = 62
local report = layout({
	{ 1, "report_flags", "Report flags", base.HEX }, { 8, "goal", "Voters of its file", base.HEX },
	{ 4, "promised_round", "Promised round" }, { 4, "promised_node", "Its node", base.HEX },
	{ 8, "promised_voters", "Its voters", base.HEX },
	{ 4, "accepted_round", "Accepted round" }, { 4, "accepted_node", "Its node", base.HEX },
	{ 8, "accepted_voters", "Its voters", base.HEX },
	{ 4, "membership", "Membership" }, { 8, "former", "Former voters", base.HEX },
	{ 8, "agreed", "Agreed voters", base.HEX }, { 1, "agreed_count", "How many" },
})
fields.name = ProtoField.string("klease.name", "Lease")
fields.value = ProtoField.bytes("klease.value", "Value")
fields.mac = ProtoField.bytes("klease.mac", "MAC")
klease.fields = fields

local malformed = ProtoExpert.new("klease.malformed", "Malformed", expert.group.MALFORMED,
	expert.severity.ERROR)
klease.experts = { malformed }

local function add(tree, buffer, at, entries)
	for _, e in ipairs(entries) do
		tree:add(fields[e[2]], buffer(at, e[1]))
		at = at + e[1]
	end
	return at
end

-- Returns its summary, or nil if it is malformed.
local function record(tree, buffer)
	local kind, len = buffer(0, 1):uint(), buffer:len()
	local summary = types[kind] or "Unknown"
	local at = add(tree, buffer, 0, prefix)

	if kind == HELLO then
		if len < 14 or len < 14 + 12 * buffer(12, 2):uint() then
			return nil
		end
		at = add(tree, buffer, at, hello)
		for _ = 1, buffer(12, 2):uint() do
			at = add(tree, buffer, at, sighting)
		end
		if len >= at + REPORT then
			add(tree, buffer, at, report)
		end
	elseif types[kind] then
		if len < RECORD or len < RECORD + buffer(25, 1):uint() + buffer(26, 1):uint() then
			return nil
		end
		local name_len, value_len = buffer(25, 1):uint(), buffer(26, 1):uint()
		add(tree, buffer, at, lease)
		tree:add(fields.name, buffer(RECORD, name_len))
		if value_len > 0 then
			tree:add(fields.value, buffer(RECORD + name_len, value_len))
		end
		summary = summary .. " " .. buffer(RECORD, name_len):string():gsub("%c", "?")
	end
	tree:set_text(summary)
	return summary
end

local function dissect(buffer, info, root)
	if buffer:len() < HEADER + MAC or buffer(0, 5):raw() ~= "KLSE\1" then
		return false
	end
	local tree, summaries = root:add(klease, buffer()), {}
	local at, stop = buffer(6, 2):uint(), buffer:len() - MAC

	info.cols.protocol = "klease"
	add(tree, buffer, 4, header)
	if at >= EXTENDED and at <= stop then
		add(tree, buffer, HEADER, extension)
	end
	while at >= HEADER and at + 4 <= stop do
		local len = buffer(at + 2, 2):uint()
		local summary = len >= 4 and at + len <= stop and
			record(tree:add(buffer(at, len), "Record"), buffer(at, len):tvb())
		if not summary then
			break
		end
		summaries[#summaries + 1] = summary
		at = at + len
	end
	if at ~= stop then
		tree:add_proto_expert_info(malformed)
	end
	tree:add(fields.mac, buffer(stop, MAC))
	info.cols.info = table.concat(summaries, ", ")
	return true
end

function klease.dissector(buffer, info, root)
	return dissect(buffer, info, root) and buffer:len() or 0
end

DissectorTable.get("udp.port"):add(7411, klease)
klease:register_heuristic("udp", dissect)
