package org.apache.cassandra.net;

import java.io.IOException;
import java.lang.reflect.Field;
import java.util.function.Supplier;

import org.apache.cassandra.io.IVersionedSerializer;
import org.apache.cassandra.io.util.DataInputPlus;
import org.apache.cassandra.io.util.DataOutputPlus;

/** Bytes behind a 32-bit length, since Cassandra does not tell a serializer its payload's size. */
final class Blob implements IVersionedSerializer<byte[]> {
    /** Makes RANGE carry blobs, and TRUNCATE carry nothing. */
    static void install() throws ReflectiveOperationException {
        Blob blob = new Blob();
        for (Verb verb : new Verb[] { Verb.RANGE_REQ, Verb.RANGE_RSP })
            set(verb, "serializer", (Supplier<?>) () -> blob);
        for (Verb verb : new Verb[] { Verb.TRUNCATE_REQ, Verb.TRUNCATE_RSP })
            set(verb, "serializer", (Supplier<?>) () -> NoPayload.serializer);
    }

    /** Verb's own setters fail on Java 17 before Cassandra 5. */
    static void set(Verb verb, String name, Object value) throws ReflectiveOperationException {
        Field field = Verb.class.getDeclaredField(name);
        field.setAccessible(true);
        field.set(verb, value);
    }

    /** Runs that compress, between runs that do not. */
    static byte[] pattern(int size) {
        byte[] bytes = new byte[size];
        for (int i = 0; i < size; i++)
            bytes[i] = (byte) ((i & 0x40000) == 0 ? i % 7 : Integer.rotateLeft(i * 0x9e3779b1, 13) * i >>> 24);
        return bytes;
    }

    public void serialize(byte[] bytes, DataOutputPlus out, int version) throws IOException {
        out.writeInt(bytes.length);
        out.write(bytes);
    }

    public byte[] deserialize(DataInputPlus in, int version) throws IOException {
        byte[] bytes = new byte[in.readInt()];
        in.readFully(bytes);
        return bytes;
    }

    public long serializedSize(byte[] bytes, int version) {
        return 4 + bytes.length;
    }
}
