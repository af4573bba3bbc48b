import { start } from 'workflow/api';
import { order } from '../../../workflows/order.js';

export async function POST(request) {
  const { runId } = await start(order, [await request.text()]);
  return Response.json({ runId });
}
