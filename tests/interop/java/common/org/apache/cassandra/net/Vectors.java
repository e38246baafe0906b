package org.apache.cassandra.net;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import java.util.UUID;
import java.util.concurrent.TimeUnit;

import io.netty.buffer.ByteBuf;
import io.netty.buffer.ByteBufUtil;
import org.apache.cassandra.exceptions.RequestFailureReason;
import org.apache.cassandra.io.util.DataOutputBuffer;
import org.apache.cassandra.locator.InetAddressAndPort;
import org.apache.cassandra.tracing.Tracing;
import org.apache.cassandra.utils.MonotonicClock;
import org.apache.cassandra.utils.TimeUUID;

/** Named byte strings from Cassandra's serializers. vectors_test.ts says what each name means. */
final class Vectors {
    private static final long CREATED_AT_MS = 0x01020304;
    final InetAddressAndPort v4 = InetAddressAndPort.getByName("127.0.0.1:7000");
    final InetAddressAndPort v6 = InetAddressAndPort.getByName("[::1]:7000");
    private final Map<String, String> vectors = new TreeMap<>();

    Vectors() throws IOException {}

    Map<String, String> all() throws IOException {
        Release.addVectors(this);
        return vectors;
    }

    void put(String name, ByteBuf bytes) {
        vectors.put(name, ByteBufUtil.hexDump(bytes));
    }

    void addVerbs() {
        for (Verb verb : Verb.values()) {
            String timeoutMs = verb == Verb.FAILURE_RSP ? "-" : Long.toString(TimeUnit.NANOSECONDS.toMillis(verb.expiresAfterNanos()));
            vectors.put("verb " + verb, String.join(" ", Integer.toString(verb.id), verb.priority.name(), verb.stage.name(), timeoutMs,
                                                    verb.isResponse() ? "response" : String.valueOf(verb.responseVerb)));
        }
    }

    void addFrames(String framing, FrameEncoder encoder) {
        for (int size : new int[] { 1, 20, 600 }) {
            FrameEncoder.Payload payload = encoder.allocator().allocate(size != 20, size);
            payload.buffer.put(Blob.pattern(size));
            payload.finish();
            put("frame " + framing + " " + size, encoder.encode(size != 20, payload.buffer));
        }
    }

    void addEnvelopes(int version) throws IOException {
        byte[] blob = Blob.pattern(3);
        add("echo", version, builder(Verb.ECHO_REQ, NoPayload.noPayload).withId(1));
        add("ping", version, builder(Verb.PING_REQ, PingRequest.forLarge).withId(Integer.MIN_VALUE));
        add("reply", version, builder(Verb.RANGE_RSP, blob));
        add("urgent reply", version, builder(Verb.ECHO_RSP, NoPayload.noPayload));
        add("failure", version, builder(Verb.FAILURE_RSP, RequestFailureReason.INCOMPATIBLE_SCHEMA));
        add("syn", version, builder(Verb.GOSSIP_DIGEST_SYN, Release.syn("c\u00e9", "p")));
        add("flags", version, builder(Verb.RANGE_REQ, blob).withFlag(MessageFlag.CALL_BACK_ON_FAILURE).withFlag(MessageFlag.TRACK_REPAIRED_DATA));
        add("params", version, builder(Verb.RANGE_REQ, blob)
            .withParam(ParamType.FORWARD_TO, new ForwardingInfo(List.of(v4, v6), new long[] { 5, 70000 }))
            .withParam(ParamType.RESPOND_TO, v4)
            .withParam(ParamType.TRACE_SESSION, TimeUUID.fromUuid(UUID.fromString("01234567-89ab-1def-8123-456789abcdef")))
            .withParam(ParamType.TRACE_TYPE, Tracing.TraceType.REPAIR)
            .withParam(ParamType.TOMBSTONE_FAIL, 7)
            .withParam(ParamType.LOCAL_READ_SIZE_WARN, 1L << 40)
            .withCustomParam("k\u00e9y", "value".getBytes(StandardCharsets.UTF_8)));
    }

    private <T> Message.Builder<T> builder(Verb verb, T payload) {
        long createdAt = MonotonicClock.Global.approxTime.translate().fromMillisSinceEpoch(CREATED_AT_MS);
        return Message.builder(Message.out(Verb._TEST_2, payload)).ofVerb(verb).from(v4).withId(300)
                      .withCreatedAt(createdAt).withExpiresAt(createdAt + TimeUnit.SECONDS.toNanos(10));
    }

    private void add(String name, int version, Message.Builder<?> message) throws IOException {
        try (DataOutputBuffer out = new DataOutputBuffer()) {
            Message.serializer.serialize(message.build(), out, version);
            vectors.put("envelope " + version + " " + name, HexFormat.of().formatHex(out.toByteArray()));
        }
    }
}
