package org.apache.cassandra.net;

import java.io.IOException;
import java.util.List;

import io.netty.buffer.ByteBufAllocator;
import org.apache.cassandra.exceptions.RequestFailureReason;
import org.apache.cassandra.gms.GossipDigestSyn;
import org.apache.cassandra.locator.InetAddressAndPort;
import org.apache.cassandra.net.HandshakeProtocol.Accept;
import org.apache.cassandra.net.HandshakeProtocol.Initiate;
import org.apache.cassandra.net.OutboundConnectionSettings.Framing;

/** What is particular to Cassandra 5.0. */
final class Release {
    static void addVectors(Vectors vectors) throws IOException {
        AcceptVersions range = new AcceptVersions(12, 13);
        vectors.put("initiate urgent", new Initiate(range, ConnectionType.URGENT_MESSAGES, Framing.CRC, vectors.v4).encode());
        vectors.put("initiate large", new Initiate(range, ConnectionType.LARGE_MESSAGES, Framing.LZ4, vectors.v6).encode());
        vectors.put("initiate stream", new Initiate(range, ConnectionType.STREAMING, Framing.UNPROTECTED, vectors.v4).encode());
        vectors.put("accept", new Accept(12, 13).encode(ByteBufAllocator.DEFAULT));
        vectors.addFrames("crc", FrameEncoderCrc.instance);
        vectors.addFrames("lz4", FrameEncoderLZ4.fastInstance);
        vectors.addFrames("unprotected", FrameEncoderUnprotected.instance);
        vectors.addEnvelopes(12);
        vectors.addEnvelopes(13);
        vectors.addVerbs();
    }

    static void prepare() {}

    static GossipDigestSyn syn(String cluster, String partitioner) {
        return new GossipDigestSyn(cluster, partitioner, List.of());
    }

    interface Callback extends RequestCallback<Object> {
        void failed(RequestFailureReason reason);

        default void onFailure(InetAddressAndPort from, RequestFailureReason failure) {
            failed(failure);
        }
    }
}
