package org.apache.cassandra.net;

import java.io.IOException;

import io.netty.buffer.ByteBufAllocator;
import org.apache.cassandra.net.HandshakeProtocol.Accept;
import org.apache.cassandra.net.HandshakeProtocol.ConfirmOutboundPre40;
import org.apache.cassandra.net.HandshakeProtocol.Initiate;
import org.apache.cassandra.net.OutboundConnectionSettings.Framing;

/** The vectors of versions 10 and 11, which Cassandra 4.1 is the last to speak. */
final class Release {
    static void addVectors(Vectors vectors) throws IOException {
        AcceptVersions range = new AcceptVersions(10, 12);
        vectors.put("initiate", new Initiate(11, range, ConnectionType.SMALL_MESSAGES, Framing.LZ4, vectors.v4).encode());
        vectors.put("accept", Accept.respondPre40(12, ByteBufAllocator.DEFAULT));
        vectors.put("confirm", new ConfirmOutboundPre40(12, vectors.v4).encode());
        vectors.addFrames("lz4", FrameEncoderLegacyLZ4.instance);
        vectors.addEnvelopes(10);
        vectors.addEnvelopes(11);
    }
}
